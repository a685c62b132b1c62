//! Turns help text, and the Markdown of a format's specification, into man page source.

fn escaped(text: &str) -> String {
    let text =
        text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq").replace('×', "\\(mu");
    if text.starts_with('.') { format!("\\&{text}") } else { text }
}

/// The "Exit status:" and "Examples:" that end a command's help, as sections.
pub fn closing_sections(help: &str) -> String {
    let mut roff = String::new();
    for section in help.split("\n\n") {
        let (heading, body) = section.split_once(":\n").expect("a heading, then lines");
        roff += &format!(".SH \"{}\"\n", heading.to_uppercase());
        let lines = body.lines().map(str::trim);
        if heading == "Exit status" {
            for (status, meaning) in lines.map(|line| line.split_once("  ").expect("a status")) {
                roff += &format!(".TP 4\n{status}\n{}\n", escaped(meaning));
            }
        } else {
            roff += &format!(
                ".nf\n{}.fi\n",
                lines.map(|line| escaped(line) + "\n").collect::<String>()
            );
        }
    }
    roff
}

/// Code and strong text in bold, emphasis in italics, and links as their words.
fn inline(markdown: &str) -> String {
    let mut text = markdown.to_owned();
    while let Some(middle) = text.find("](") {
        text.replace_range(middle..=middle + text[middle..].find(')').unwrap(), "");
        text.remove(text[..middle].rfind('[').unwrap());
    }
    let alternate = |text: String, mark: &str, font: &str| {
        let style = |(index, part): (usize, &str)| match index % 2 {
            0 => part.to_owned(),
            _ => format!("\\f{font}{part}\\fR"),
        };
        text.split(mark).enumerate().map(style).collect::<String>()
    };
    alternate(alternate(alternate(escaped(&text), "`", "B"), "**", "B"), "*", "I")
}

fn table(markdown: &str) -> String {
    let rows: Vec<Vec<String>> = markdown
        .lines()
        .filter(|line| !line.starts_with("|---"))
        .map(|line| line.trim_matches('|').split('|').map(|cell| inline(cell.trim())).collect())
        .collect();
    let columns = rows[0].len();
    let mut roff = format!(
        ".PP\n.TS\n{}\n{}lx.\n",
        "lb ".repeat(columns).trim_end(),
        "l ".repeat(columns - 1)
    );
    for row in rows {
        let (last, rest) = row.split_last().unwrap();
        roff += &format!("{}\tT{{\n{last}\nT}}\n", rest.join("\t"));
    }
    roff + ".TE\n"
}

/// Everything after the title of a page that uses only headings, paragraphs, tables and code.
pub fn from_markdown(markdown: &str) -> String {
    let mut roff = String::new();
    for (index, part) in markdown.split("```").enumerate() {
        if index % 2 == 1 {
            let lines: String = part.lines().skip(1).map(|line| escaped(line) + "\n").collect();
            roff += &format!(".PP\n.nf\n{lines}.fi\n");
            continue;
        }
        for block in part.split("\n\n").map(str::trim).filter(|block| !block.is_empty()) {
            roff += &match block.split_once(' ') {
                Some(("#", _)) => ".SH DESCRIPTION\n".to_owned(),
                Some(("##", heading)) => format!(".SH \"{}\"\n", heading.to_uppercase()),
                Some(("###", heading)) => format!(".SS \"{heading}\"\n"),
                Some(("|", _)) => table(block),
                _ => format!(".PP\n{}\n", inline(block)),
            };
        }
    }
    roff
}
