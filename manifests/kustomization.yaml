apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ebbtide-system
resources:
  - namespace.yaml
  - crd.yaml
  - rbac.yaml
  - controller.yaml
labels:
  - pairs:
      app.kubernetes.io/name: ebbtide
# Point this at your registry. Agents and brokers use the controller's image.
images:
  - name: ebbtide
    newName: ebbtide
    newTag: 0.1.0
