# The gRPC service on that cluster. Needs the secrets `rvsim-ray`, `rvsim-tls` and `rvsim-api`.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rvsim-service
spec:
  serviceName: rvsim-service
  replicas: 1 # a run's folder has one writer
  selector:
    matchLabels: { app: rvsim-service }
  template:
    metadata:
      labels: { app: rvsim-service }
    spec:
      securityContext: { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
      containers:
        - name: service
          image: rvsim:0.1.0
          # The driver has to be on a node of the cluster, so it starts one that takes no work.
          command:
            - sh
            - -c
            - >-
              ray start --address=rvsim-head-svc:6379 --num-cpus=0 &&
              exec rvsim serve ieee118 --address rvsim-head-svc:6379 --out runs/served
              --listen 0.0.0.0:50051 --tls-cert /secrets/tls/tls.crt --tls-key /secrets/tls/tls.key
              --tokens /secrets/api/tokens
          env:
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: { name: rvsim-ray, key: token }
          ports:
            - { name: grpc, containerPort: 50051 }
          resources:
            limits: { cpu: "2", memory: 4Gi }
          # Kubernetes' gRPC probes speak no TLS.
          startupProbe: { tcpSocket: { port: grpc }, periodSeconds: 5, failureThreshold: 60 }
          readinessProbe: { tcpSocket: { port: grpc } }
          livenessProbe: { tcpSocket: { port: grpc } }
          volumeMounts:
            - { name: runs, mountPath: /home/rvsim/runs }
            - { name: tls, mountPath: /secrets/tls, readOnly: true }
            - { name: api, mountPath: /secrets/api, readOnly: true }
            - { name: shared-memory, mountPath: /dev/shm }
      volumes:
        - { name: tls, secret: { secretName: rvsim-tls } }
        - { name: api, secret: { secretName: rvsim-api } }
        - { name: shared-memory, emptyDir: { medium: Memory } }
  volumeClaimTemplates:
    - metadata: { name: runs }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: rvsim-service
spec:
  selector: { app: rvsim-service }
  ports:
    - { name: grpc, port: 50051 }
