//! Selecting processes by cgroup and container.
