description: Move 100 from A to B. At the crash, the money has left A and not reached B.
method: redo
elements: {A: 1000, B: 500}
steps:
  - START T
  - READ(A, t)
  - t := t - 100
  - WRITE(A, t)
  - READ(B, t)
  - t := t + 100
  - WRITE(B, t)
  - COMMIT T
  - FLUSH LOG
  - OUTPUT(A)
  - CRASH
  - OUTPUT(B)
  - END T
  - FLUSH LOG
