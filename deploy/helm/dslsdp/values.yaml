# Build this from deploy/Dockerfile and push it to your registry.
image:
  repository: dslsdp
  tag: ""  # the chart's appVersion if empty
  pullPolicy: IfNotPresent
  pullSecrets: []

fit:
  # False starts the cluster alone.
  enabled: true
  # fit; sweep, which logs its table; or, for the result at `out`, certify or export.
  command: fit
  # Paths below volume.mountPath, or URLs such as s3://bucket/points.zarr.
  data: /data/points.zarr
  out: /data/clusters.zarr
  k: 8
  # The values of K for sweep, and the table that export writes.
  sweep: 2-20
  table: /data/rows.parquet
  # The flags of these names. Empty leaves the default: effort is quick, normal or thorough.
  effort: ""
  columns: []
  weights: ""
  metric: ""
  scale: ""
  start: ""
  # The fewest and the most rows in any cluster. 0 is no limit.
  sizeMin: 0
  sizeMax: 0
  # Needed to replace what an earlier release left at `out`.
  overwrite: false
  # Further flags of the command, one item each, such as ["--epochs", "all"].
  args: []
  # How long the job waits for the scheduler, and for a first worker.
  waitSeconds: 600
  # Each retry resumes from the progress saved at `out`.
  backoffLimit: 6
  resources:
    requests: {cpu: 1, memory: 1Gi}
    limits: {memory: 2Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# The address of a Dask scheduler that is already running, such as tcp://dask:8786. If it is set,
# the chart starts the job alone.
existingScheduler: ""

scheduler:
  port: 8786
  resources:
    requests: {cpu: 500m, memory: 1Gi}
    limits: {memory: 2Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

worker:
  replicas: 2
  # Threads in each worker's one process; to solve every block, more replicas beat more threads.
  # 0 takes the CPU limit, or else the request, rounded down to at least 1.
  threads: 0
  resources:
    requests: {cpu: 1, memory: 2Gi}
    limits: {memory: 2Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# Mounted in the workers and the job, so it must be ReadWriteMany.
volume:
  # A PersistentVolumeClaim. Set it to "" if the data and the result are both URLs.
  claimName: dslsdp-data
  # Any other volume source, such as {nfs: {server: files, path: /points}}, used instead.
  source: {}
  mountPath: /data

# For the workers and the job. Put credentials in Secrets, whose keys become variables.
env: {}
envFromSecrets: []

tls:
  # A Secret with ca.crt, tls.crt and tls.key. Every connection then needs a certificate.
  secretName: ""

networkPolicy:
  enabled: true
  # Further NetworkPolicy peers that may reach the scheduler, and so run code on the cluster.
  allowFrom: []

# An existing ServiceAccount, for example one bound to a cloud identity.
serviceAccountName: ""

# The user and group that own the files written to the volume.
runAsUser: 10001
runAsGroup: 10001
# If that user cannot write there, a group for Kubernetes to give to every file on the volume,
# the input included. 0 leaves the files as they are.
fsGroup: 0
