//! Runs Ebbtide's scenarios on Kubernetes.
