"""Waiting times in queues."""

from .single_server import waiting_time, workload

__all__ = ["waiting_time", "workload"]
