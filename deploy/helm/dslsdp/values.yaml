# Build this from deploy/Dockerfile and push it to your registry.
image:
  repository: dslsdp
  tag: ""  # the chart's appVersion if empty
  pullPolicy: IfNotPresent
  pullSecrets: []

fit:
  # False starts the cluster alone.
  enabled: true
  # fit, duplicates or codes; or sweep, which logs its table. certify, tree, export, report and drift
  # take the result at `out`. update and predict take that at `start`, and write a new one at `out`.
  command: fit
  # Paths below volume.mountPath, or URLs such as s3://bucket/points.zarr.
  data: /data/points.zarr
  out: /data/clusters.zarr
  k: 8
  # The values of K for sweep, the table that export writes, and the page that report writes.
  sweep: 2-20
  table: /data/rows.parquet
  page: /data/report.html
  # The flags of these names. Empty or 0 leaves the default. effort is quick, normal or
  # thorough, or as a result recorded it, such as "normal:8:3,5,2".
  effort: ""
  columns: []
  weights: ""
  metric: ""
  scale: ""
  start: ""
  maxPasses: 0
  probes: 0
  dimensions: 0
  encoding: ""
  # Such as cuda. Give each worker one GPU, by worker.resources.limits: {nvidia.com/gpu: 1}.
  device: ""
  # Only the rows that meet these conditions, such as [[lang, "==", en]]. Helm would round a number
  # above 2^53, so give such a filter as text: args: ['--filters=[["id", "==", 9007199254740993]]'].
  filters: []
  # A time limit, or "" for none. 0 finishes a stopped job at once.
  seconds: ""
  # The fewest and the most rows in any cluster. 0 is no limit.
  sizeMin: 0
  sizeMax: 0
  # For tree and export, the groups at each level, such as [3000, 300]. For export, true takes the
  # tree that is stored with the result.
  tree: []
  # For export: the rows of a balanced sample, how to pick them, and the clusters to name for a row.
  sample: 0
  pick: ""
  nearest: 0
  # For duplicates. An export takes a higher threshold, `kept`, and for a sample `without`.
  threshold: 0
  recall: 0
  keep: ""
  against: ""
  kept: false
  without: ""
  # For codes, with the codes at each level, such as [256, 256, 256].
  levels: []
  beam: 0
  balanced: false
  unique: false
  # For update: the number of new clusters.
  add: 0
  # Needed to replace what an earlier release left at `out`.
  overwrite: false
  # Further flags of the command, one item each, such as ["--epochs", "all"].
  args: []
  # Further steps, which run in order, each in a pod of its own. A step takes the values above, from
  # `command` on, and keeps the paths of the step before unless it sets them. For example:
  #   then: [{command: tree, tree: [3000, 300]}, {command: export, tree: true, sample: 1000000}]
  then: []
  # How long the job waits for the scheduler, and for a first worker.
  waitSeconds: 600
  # Each retry resumes from the progress saved at `out`. A preemption of the Job's pod uses none.
  backoffLimit: 6
  # The pod waits while any other in the namespace writes the same path. This is an anti-affinity on
  # kubernetes.io/os, so set it to false where a policy allows only other topology keys. If the two
  # pods share only some of their paths, Kubernetes may take five more minutes to start the second.
  exclusive: true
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

# The sizes here suit a trial. `dslsdp fit --dry-run --workers N` prints those for a real job.
worker:
  replicas: 2
  # Scale the workers and the scheduler to zero once the Job has completed or failed. This adds a
  # small pod, with a Role that allows it nothing else. An upgrade starts them again.
  stopAfterJob: false
  # Threads in each worker's one process; to solve every block, more replicas beat more threads.
  # 0 takes the CPU limit, or else the request, rounded down to at least 1.
  threads: 0
  resources:
    requests: {cpu: 1, memory: 2Gi}
    limits: {memory: 2Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# Give a pod with no CPU limit its request, rounded up to whole cores, as a quota on limits.cpu needs.
limitCpu: true

# Mounted in the workers and the job, so it must be ReadWriteMany.
volume:
  # A PersistentVolumeClaim. Set it to "" if the data and the result are both URLs.
  claimName: dslsdp-data
  # Any other volume source, such as {csi: {driver: gcsfuse.csi.storage.gke.io, ...}}, used instead.
  # The "restricted" policy forbids nfs and hostPath here: put those in a PersistentVolume.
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
