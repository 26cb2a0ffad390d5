"""The processes that run jobs.

`loop` takes a job from the queue. `supervisor` starts a process for it from the fork server of
`forks` and `forkserver`, watches that process and records how it ended. `job_process` is what runs
inside it.
"""
