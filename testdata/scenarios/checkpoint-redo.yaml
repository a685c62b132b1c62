description: The checkpoint puts only committed T1's data on disk. Recovery redoes all of T2, also its write from before the checkpoint.
method: redo
elements: {A: 10, B: 20, C: 30, D: 40}
steps:
  - START T1
  - T1: WRITE(A, 11)
  - START T2
  - COMMIT T1
  - T2: WRITE(B, 21)
  - START CKPT(T2)
  - T2: WRITE(C, 31)
  - START T3
  - T3: WRITE(D, 41)
  - END CKPT
  - COMMIT T2
  - FLUSH LOG
  - CRASH
  - COMMIT T3
  - FLUSH LOG
