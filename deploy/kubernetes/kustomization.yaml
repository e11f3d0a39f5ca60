# A fleet with no volumes, and its Redis. See docs/containers.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - gateway.yaml
  - redis.yaml

images:
  - name: tollgate
    newName: registry.example.com/tollgate
    newTag: 1.0.0

# Each generated name ends in a hash of the content, so a change rolls the pods.
configMapGenerator:
  - name: tollgate
    files: [Caddyfile]

secretGenerator:
  - name: tollgate
    envs: [gateway.env]
  - name: tollgate-redis
    envs: [redis.env]
