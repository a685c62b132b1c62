description: The checkpoint ends once T1 and T2 have. Recovery undoes T3, and reads no further back than START CKPT.
method: undo
elements: {A: 10, B: 20, C: 30, D: 40}
steps:
  - START T1
  - T1: WRITE(A, 11)
  - START T2
  - T2: WRITE(B, 21)
  - START CKPT(T1, T2)
  - START T3
  - T3: WRITE(C, 31)
  - OUTPUT(A)
  - COMMIT T1
  - OUTPUT(B)
  - COMMIT T2
  - END CKPT
  - T3: WRITE(D, 41)
  - FLUSH LOG
  - OUTPUT(C)
  - CRASH
  - OUTPUT(D)
  - COMMIT T3
  - FLUSH LOG
