apiVersion: apps/v1
kind: Deployment
metadata:
  name: tollgate
spec:
  replicas: 3
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app: tollgate}
  template:
    metadata:
      labels: {app: tollgate}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: tollgate
          image: tollgate
          env:
            # The admin endpoint has no login, and a port would be open to the whole pod.
            - {name: CADDY_ADMIN, value: unix//data/admin.sock}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 2
            failureThreshold: 2
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/tollgate, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/tollgate, readOnly: true}
      volumes:
        - name: data
          emptyDir: {}
        - name: config
          configMap: {name: tollgate}
        - name: secrets
          secret: {secretName: tollgate, defaultMode: 288} # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: tollgate
spec:
  selector: {app: tollgate}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tollgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: tollgate}
