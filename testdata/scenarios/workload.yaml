description: Ten thousand interleaved transactions with checkpoints, and two more running at the crash.
method: undo-redo
workload:
  seed: 1
  transactions: 10000
  updates: 4
  image_size: 32
  slots: 1000
  concurrency: 4
  abort_rate: 0.05
  checkpoint_every: 1000
  tail: 100
  unfinished: 2
