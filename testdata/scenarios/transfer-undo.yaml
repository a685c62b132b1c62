description: Move 100 from A to B. At the crash, the money has left A and not reached B.
method: undo
elements: {A: 1000, B: 500}
steps:
  - START T
  - READ(A, t)
  - t := t - 100
  - WRITE(A, t)
  - READ(B, t)
  - t := t + 100
  - WRITE(B, t)
  - FLUSH LOG
  - OUTPUT(A)
  - CRASH
  - OUTPUT(B)
  - COMMIT T
  - FLUSH LOG
