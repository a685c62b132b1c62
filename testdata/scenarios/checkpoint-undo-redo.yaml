description: The checkpoint puts T2's uncommitted B on disk too. Recovery undoes T3, and redoes only what T2 wrote after START CKPT.
method: undo-redo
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
  - OUTPUT(D)
  - CRASH
  - COMMIT T3
