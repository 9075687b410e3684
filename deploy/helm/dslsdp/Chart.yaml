apiVersion: v2
name: dslsdp
description: A dslsdp K-means job, with its own Dask cluster or on an existing one
type: application
version: 0.5.0
appVersion: "0.5.0"
