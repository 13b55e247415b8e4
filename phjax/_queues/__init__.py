"""Queues: waiting times, lengths and losses."""

from .queue import Queue
from .single_server import waiting_time, workload

__all__ = ["Queue", "waiting_time", "workload"]
