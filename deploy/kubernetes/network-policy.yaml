# Whoever reaches a Dask scheduler can run code on it: admit only our own pods and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: teraeof
spec:
  podSelector:
    matchLabels: {app: teraeof}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: teraeof}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
