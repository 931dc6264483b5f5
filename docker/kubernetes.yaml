# Three shards as a StatefulSet. Set the image, the brokers, input_dim and the sizes, then:
#
#   kubectl create secret generic jlstream \
#     --from-literal=api-key=$(openssl rand -hex 16) --from-literal=seed=0x$(openssl rand -hex 8)
#   kubectl apply -f docker/kubernetes.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: jlstream
data:
  jlstream.yaml: |
    source:
      kind: kafka
      bootstrap_servers: kafka:9092
      topic: embeddings
      client: confluent-kafka
    cluster:
      group: jlstream-shards
      node: ${POD_NAME}
      address: ${POD_NAME}.jlstream-nodes.${POD_NAMESPACE}.svc.cluster.local
      allowed_hosts: ["*.jlstream-nodes.${POD_NAMESPACE}.svc.cluster.local"]
      session_timeout: 120  # Longer than a pod takes to be replaced.
    projection:
      input_dim: 768
      seed: ${JLSTREAM_SEED}
    store:
      path: /var/lib/jlstream/store
    server:
      host: 0.0.0.0
      api_key: ${JLSTREAM_API_KEY}
---
# Gives each pod a lasting name. A node that is catching up still answers for its other partitions.
apiVersion: v1
kind: Service
metadata:
  name: jlstream-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: jlstream}
  ports:
    - {name: http, port: 6333}
---
# For clients: any node answers for all.
apiVersion: v1
kind: Service
metadata:
  name: jlstream
spec:
  selector: {app.kubernetes.io/name: jlstream}
  ports:
    - {name: http, port: 6333}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: jlstream
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: jlstream}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: jlstream
spec:
  serviceName: jlstream-nodes
  replicas: 3
  podManagementPolicy: Parallel # One by one, the first pod would build every partition.
  selector:
    matchLabels: {app.kubernetes.io/name: jlstream}
  template:
    metadata:
      labels: {app.kubernetes.io/name: jlstream}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # They would name variables JLSTREAM_* too.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: jlstream
          image: registry.example.com/jlstream:0.1.0
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: JLSTREAM_API_KEY
              valueFrom:
                secretKeyRef: {name: jlstream, key: api-key}
            - name: JLSTREAM_SEED
              valueFrom:
                secretKeyRef: {name: jlstream, key: seed}
          ports:
            - {name: http, containerPort: 6333}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: store, mountPath: /var/lib/jlstream}
            - {name: config, mountPath: /etc/jlstream, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: jlstream}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 50Gi}
