"""A pytest plugin that puts `dslsdp.KMeans` in the place of scikit-learn's."""

import sklearn.cluster

import dslsdp

sklearn.cluster.KMeans = dslsdp.KMeans
