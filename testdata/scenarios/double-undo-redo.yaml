description: Double A and B, both 8 at first. The crash comes between the two outputs.
method: undo-redo
elements: {A: 8, B: 8}
steps:
  - START T
  - READ(A, t)
  - t := t * 2
  - WRITE(A, t)
  - READ(B, t)
  - t := t * 2
  - WRITE(B, t)
  - FLUSH LOG
  - OUTPUT(A)
  - COMMIT T
  - CRASH
  - OUTPUT(B)
