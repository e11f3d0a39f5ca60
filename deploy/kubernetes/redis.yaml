# Redis has the fleet's only lasting copy. To use one that you run already, leave this file out.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tollgate-redis
spec:
  serviceName: tollgate-redis
  replicas: 1
  selector:
    matchLabels: {app: tollgate-redis}
  template:
    metadata:
      labels: {app: tollgate-redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.0
          args: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction, --requirepass, $(REDIS_PASSWORD)]
          envFrom:
            - secretRef: {name: tollgate-redis}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: tollgate-redis
spec:
  selector: {app: tollgate-redis}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
