# One fit on a cluster that the Dask operator starts for it, and removes afterwards.
# Set the image, the claim and the job's arguments, then: kubectl apply -f deploy/daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dslsdp
spec:
  job:
    spec:
      # A bare pod has no limit on restarts, so OnFailure would retry a bad input for ever. A failed
      # job ends its cluster; delete it and apply it again to resume from the progress at --out.
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 10001  # must be able to write to the volume
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: job
          image: &image dslsdp:0.5.0
          # The operator sets DASK_SCHEDULER_ADDRESS, which dslsdp follows.
          command: [dslsdp, fit]
          args: [/data/points.zarr, --clusters=8, --out=/data/clusters.zarr, --wait=600, --verbose]
          resources: &resources
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
      volumes: &volumes
        - name: data
          persistentVolumeClaim: {claimName: dslsdp-data}
  cluster:
    spec:
      worker:
        replicas: 2
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: worker
              image: *image
              command: [dask, worker]
              args: [--name=$(DASK_WORKER_NAME), --nthreads=1, --memory-limit=2Gi, --no-dashboard]
              resources: *resources
              securityContext: *container-security
              volumeMounts: *mounts
          volumes: *volumes
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources: *resources
              securityContext: *container-security
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dslsdp
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
---
# A scheduler runs any code that it is sent: admit only this job's pods and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dslsdp
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dslsdp}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dslsdp}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
