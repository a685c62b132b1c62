//! Logs as courses print them: mathematics, remarks, prose, and the styles that are not read.

use walmend::error::ErrorKind::{NotALog, Syntax};

use crate::logs::{codes, open, records};
use crate::notation::{reads, refuses};
use crate::support::{Folder, testdata};

const ONE_TXN: &str = "<START T1> <T1, A, 4, 5> <COMMIT T1>";

#[test]
fn mathematics_reads_as_it_prints() {
    for text in [
        "<Start $T_1$ >\n< $T_1$ , $A$, $4$, 5>\n<Commit T$_1$>",
        "$<$START T1$>$\n$<T_{1}, A, 4, 5>$\n$$ <T_1\\ commit> $$",
        r"$\langle \text{Start } T_1 \rangle$, $\langle \textbf{T}_{1},\, A,\; 4,~5 \rangle$, $\left< \mathrm{commit}T_1 \right>$",
        r"\(\langle T_1, \texttt{start}\rangle\) \[\lt T_1, A, 4, 5\gt\] \textless{}COMMIT T\textsubscript{1}\textgreater{}",
        r"$\\langle START\ T_1 \\rangle$ <T_{1}, \color{red}{A}, 4 \to 5> <COMMIT \(T_1\)>",
        "$$\n\\begin{array}{r|l}\n\\text{LSN} & \\text{Record} \\\\ \\hline\n1 & \\langle START\\ T_1 \\rangle \\\\\n2 & \\langle T_1, A, 4, 5 \\rangle \\\\[2pt]\n3 & \\langle COMMIT\\ T_1 \\rangle\n\\end{array}\n$$",
        "\\begin{tabular}[t]{|l|p{2cm}|}\nT1 & begin & & \\\\ % it starts\nT1 & A & 4 & 5 \\\\\nT1 & commit\n\\end{tabular}\n\\caption{The log of T1}",
        r"\begin{array}{l} \text{START}\ T_1 \\ T_1, A, 4, 5 \quad \leftarrow \text{a write} \\ \text{COMMIT}\ T_1 \end{array}",
        "\\begin{enumerate}\n\\item $<START~T_1>$\n% a remark\n\\item $<T_1, A, 4, 5>$\n\\item $<COMMIT~T_1>$\n\\end{enumerate}",
    ] {
        reads(text, ONE_TXN);
    }
    reads(
        r"$\langle \text{Start CKPT}(T_1, T_{12}) \rangle$ $\langle \text{checkpoint } \{T_1\} \rangle$",
        "<START CKPT(T1, T12)> <CKPT(T1)>",
    );
    reads(
        r"$<T_1, A, 1\,000, 2{,}5>$ $<T_1, B, \$5, 7\%>$",
        r#"<T1, A, 1000, "2,5"> <T1, B, "$5", "7%">"#,
    );
    refuses(r"<T_1, A, \cancel{4}, 5>", Syntax, r"`\cancel`, a TeX command");
    refuses("1 & <START T1> & 3 & <COMMIT T1> \\\\\n2 & <T1, A, 4, 5>", Syntax, "in columns");
}

#[test]
fn the_signs_of_tex_are_ordinary_in_other_lines() {
    reads(
        "<T1, price, $5, $6>\n<T1, cost, 5$, 6$>",
        r#"<T1, price, "$5", "$6"> <T1, cost, "5$", "6$">"#,
    );
    reads("<T1, dept, R & D, 50 %>", r#"<T1, dept, "R & D", "50 %">"#);
    reads("<T1, sign, +, -> <T1, sign, -, a->  # 5 > 4", "<T1, sign, +, -> <T1, sign, -, a->");
}

#[test]
fn the_one_letter_style() {
    reads(
        "DUMP, B(T1), B(T2), U(T1, O1, B1, A1), CK(T1, T2),\nR(T2, O1), C(T1), A(T2), CK(), failure",
        "<START T1> <START T2> <T1, O1, B1, A1> <CKPT(T1, T2)> <READ T2, O1> <COMMIT T1> <ABORT T2> <CKPT>",
    );
    for text in [
        "B(T1) U(T1,A,4,5) C(T1)",
        "$B(T_1)$; $W(T_1, A, 4, 5)$; $C(T_1)$",
        "b(T1)\nT1: W(A, 4, 5)\nc(T1)",
    ] {
        reads(text, ONE_TXN);
    }
    reads("A (short) example\n<START T1>", "<START T1>");
    refuses("X(T1, O1)\nC(T1)", Syntax, "line 1");
}

#[test]
fn an_arrow_leads_to_a_remark_or_to_the_next_record() {
    for text in [
        "<START T1>  ← T1 begins\n<T1, A, 4, 5> <-- it's (4 + 1); see above\n<COMMIT T1> <= 3",
        "<START T1> → T1 begins\n<T1, A, 4, 5> -> A becomes 5\n← the answer\n<COMMIT T1> ==> done",
        "<START T1> → <T1, A, 4, 5> --> <COMMIT T1>",
        "START T1 -> T1 A 4 5 => COMMIT T1",
        "<START T1> ← first | <T1, A: 4 -> 5>\nCOMMIT T1 ← COMMIT T2 follows",
        "START T1\nT1 A 4 → 5\nCOMMIT T1",
    ] {
        reads(text, ONE_TXN);
    }
    reads("→ start al\n→ al city X Y\n→ commit al", "<START al> <al, city, X, Y> <COMMIT al>");
    reads("# values: new-old\n<T1, A, 4 → 5>", "<T1, A, 4, 5>");
    refuses("<START T1> → <T1, A, 4, 5", Syntax, "expected `>`");
}

#[test]
fn a_sentence_about_a_crash_ends_the_log() {
    for crash in [
        "<The system crashes here>",
        "[power lost here]",
        "(System failure)",
        "End of log at crash!",
        "A crash occurs at this point.",
        "← the server goes down",
        "<------ power failure ------>",
        r"$\langle \text{crash} \rangle$ \\",
    ] {
        for update in ["<T1, A, 4, 5>", "# method: undo\n<T1, A, 4>"] {
            let log = open(format!("{update}\n{crash}\n<COMMIT T1>")).unwrap();
            assert_eq!((records(&*log).len(), codes(&*log)), (1, vec!["after-crash"]), "{crash}");
        }
    }
    reads("<START T1> ← crash here\n<COMMIT T1>", "<START T1>");
    reads("<START outage> <END outage>", "<START outage> <END outage>");
    reads("<START T1> <crash> <COMMIT T1>", "<START T1>");
    reads("# method: undo\n<system, power, off>", "<\"system\", power, off>");
    let mentioned = open("<T1, A, 4, 5> ← suppose a crash after this\n<COMMIT T1>").unwrap();
    assert_eq!((records(&*mentioned).len(), codes(&*mentioned)), (2, vec!["crash-mentioned"]));
    let titled = open("Power failure\n<T1, A, 4, 5>").unwrap();
    assert_eq!((records(&*titled).len(), codes(&*titled)), (1, vec!["heading"]));
}

#[test]
fn prose_is_never_a_record() {
    for prose in [
        "<see next page>",
        "<several records left out>",
        "[see page 12]",
        "(meanwhile, nothing, happens)",
        "[T1 waits forever]",
        "T1 is still running",
        "<T1 finishes normally>",
        "(start over)",
        "<end here>",
        "<checkpoint taken here>",
        "see pages 12 13",
        "A becomes 5",
        "T1 adds 5",
        "<Later, time passes, slowly>",
        "<checkpoint completes>",
        "<T1, output, A>",
        "<MOVE, T1, A, far>",
    ] {
        for update in ["<T1, A, 4, 5>", "<T1, A, old=4>"] {
            refuses(&format!("{update}\n{prose}\n<COMMIT T1>"), Syntax, "line 2");
        }
    }
    refuses("T1 A 4 5\nT1 waits very long", Syntax, "reads as a sentence");
    reads("[Transactions last Monday]\n<START T1>", "<START T1>");
    reads("<T1 start>\n<T1 lamp on off>", "<START T1> <T1, lamp, on, off>");
    reads(
        "<T1, output, 4, 5> <T1, \"insert\", \"delete\", x>",
        "<T1, \"output\", 4, 5> <T1, \"insert\", \"delete\", x>",
    );
    assert_eq!(codes(&*open("<T1, I, A, 10>").unwrap()), ["letter-as-element"]);
}

#[test]
fn a_style_that_is_not_read_is_named() {
    for (text, style) in [
        ("LSN | prevLSN | Txn | Type\n1 | - | T1 | begin", "ARIES"),
        ("10 update: T1 writes P5\n20 T1 commit", "ARIES"),
        ("<START T1>\nCLR: undo T1 LSN 10", "ARIES"),
        ("<T0 start>\n<T0, O1, operation-begin>", "logical undo"),
        ("<T0, A, 1, 2>\n<T0, O1, operation-end, (A, -1)>", "logical undo"),
        ("<START T1>\n<T1, INSERT, oats, 10>", "an insert or a delete"),
        ("<START T1>\n<T1, oats, delete, 10>", "an insert or a delete"),
        ("[insert, T1, oats, 10]", "an insert or a delete"),
        ("I(T1, O1, A1)\nC(T1)", "an insert or a delete"),
        ("B(T1), D(T1, O1, B1)", "an insert or a delete"),
        ("r1(A) w1(A) c1", "a schedule"),
        ("Op,Txn,LSN\nbegin,T1,1", "columns must be in this order"),
        ("1,T1,begin\n#REF!,T1,commit", "a spreadsheet's error"),
    ] {
        refuses(text, Syntax, style);
    }
    reads(
        "Assume that T1 may not insert or delete anything in what follows.\n<START T1>",
        "<START T1>",
    );
}

#[test]
fn starting_values_are_pointed_out_and_not_guessed_at() {
    for line in ["A 4 B 9", "A = 4, B = 9", "Initially $A=4$ and $B=9$.", "A: 4, B: 9"] {
        let ran = Folder::new().pipe(format!("{line}\n<T1, A, 4, 5>"), "dump -").exits(0);
        ran.says("<T1, A, 4, 5>").says("not used: A=4, B=9").says("--disk");
        assert!(codes(&*open(format!("{line}\n# disk: A=5\n<T1, A, 4, 5>")).unwrap()).is_empty());
    }
    assert!(codes(&*open("Exercise 17 part 2\n<T1, A, 4, 5>").unwrap()).is_empty());
}

#[test]
fn text_with_no_record_is_not_a_log() {
    for scenario in testdata("scenarios").read_dir().unwrap() {
        refuses(
            &std::fs::read_to_string(scenario.unwrap().path()).unwrap(),
            NotALog,
            "walmend simulate",
        );
    }
    for text in ["method: redo\ncolour: green\n", "# disk: A=1\nShopping list\n", "CRASH\n"] {
        refuses(text, NotALog, "no records");
    }
}

#[test]
fn one_value_is_a_compensation_only_if_it_restores_the_latest_update() {
    let updates = "<T1 start>\n<T1, A, 1, 2>\n<T1, A, 2, 3>\n<T1, B, 7, 8>\n";
    let rollback = "<T1, B, 7> <T1, A, +2> <T1, A, 1> <T1 abort>";
    assert!(open(format!("{updates}{rollback}")).unwrap().info().has_compensations);
    open("# values: new-old\n<T1, A, 2, 1> <T1, A, 1>").unwrap();
    for (rest, cause) in [
        ("<T1, B, 8>", "T1 gave another old value in its update on line 4"),
        ("<T1, A, 2>", "T1 has to compensate its update on line 4 first"),
        ("<T1, B, 7> <T1, A, 1>", "another old value in its update on line 3"),
        ("<T2, B, 7>", "T2 has no update left"),
        ("<T1 abort> <T1, B, 7>", "comes before the ABORT"),
        ("<T1, B, 8>  # compensation", "another old value"),
        ("<T2 start> <T2, B, 7>  # compensation", "no update left"),
        ("<T1, B, old=7>", "expected two values"),
    ] {
        refuses(&format!("{updates}{rest}"), Syntax, cause);
    }
    let in_undo_log = open("# method: undo\n<T1, A, 1>  # compensation").unwrap();
    assert!(!in_undo_log.info().has_compensations);
    let entry = r#"{"type": "compensation", "txn": "T1", "element": "A", "after": "1"}"#;
    Folder::new()
        .pipe(entry, "import - --log a.wlog --method redo")
        .exits(2)
        .says("found a compensation");
}
