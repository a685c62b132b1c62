description: Double A and B, both 8 at first. The crash comes between the two outputs.
method: redo
elements: {A: 8, B: 8}
steps:
  - START T
  - READ(A, t)
  - t := t * 2
  - WRITE(A, t)
  - READ(B, t)
  - t := t * 2
  - WRITE(B, t)
  - COMMIT T
  - FLUSH LOG
  - OUTPUT(A)
  - CRASH
  - OUTPUT(B)
  - END T
  - FLUSH LOG
