# Needs the KubeRay operator, and the secret `rvsim-ray`: see docs/cluster.md.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: rvsim
spec:
  rayVersion: "2.61.0"
  headGroupSpec:
    rayStartParams: { num-cpus: "0", include-dashboard: "false" }
    template:
      spec:
        securityContext: &unprivileged { runAsNonRoot: true, runAsUser: 1000 }
        containers:
          - name: head
            image: rvsim:0.1.0
            env: &token
              - { name: RAY_AUTH_MODE, value: token }
              - name: RAY_AUTH_TOKEN
                valueFrom:
                  secretKeyRef: { name: rvsim-ray, key: token }
            ports:
              - { name: gcs-server, containerPort: 6379 }
            resources:
              limits: { cpu: "1", memory: 2Gi }
            # KubeRay's own probes ask Ray's dashboard, which this image leaves out.
            readinessProbe: &head-probe
              exec:
                command: [ray, health-check, --address=localhost:6379]
              initialDelaySeconds: 15
              periodSeconds: 15
              timeoutSeconds: 10
            livenessProbe: { <<: *head-probe, failureThreshold: 8 }
  workerGroupSpecs:
    - groupName: workers
      replicas: 2
      minReplicas: 1
      maxReplicas: 16
      rayStartParams: { node-manager-port: "6380" }
      template:
        spec:
          securityContext: *unprivileged
          containers:
            - name: worker
              image: rvsim:0.1.0
              env: *token
              resources:
                limits: { cpu: "4", memory: 8Gi }
              readinessProbe: &worker-probe
                tcpSocket: { port: 6380 }
                initialDelaySeconds: 15
              livenessProbe: { <<: *worker-probe, failureThreshold: 12 }
