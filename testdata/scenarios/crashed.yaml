description: Three transfers around a checkpoint. At the crash T2 has committed but its credit is not on disk, and T3's debit is on disk without a commit.
method: undo-redo
elements: {checking: 500, savings: 200, rent: 0, travel: 80}
steps:
  - START T1
  - T1: WRITE(checking, 400)
  - T1: WRITE(savings, 300)
  - COMMIT T1
  - START T2
  - T2: WRITE(checking, 150)
  - START CKPT(T2)
  - END CKPT
  - T2: WRITE(rent, 250)
  - START T3
  - T3: WRITE(savings, 260)
  - COMMIT T2
  - OUTPUT(savings)
  - CRASH
  - T3: WRITE(travel, 120)
  - COMMIT T3
