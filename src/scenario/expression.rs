//! Arithmetic on a transaction's variables, in signed 64-bit integers.

use super::tokens::{Parsed, Token, Tokens};

/// A step's length is limited, and so is the depth of this tree.
#[derive(Debug, Clone)]
pub enum Expression {
    Number(i64),
    Variable(String),
    Binary(Box<Expression>, char, Box<Expression>),
}

impl Expression {
    pub fn parse(tokens: &mut Tokens<'_>) -> Parsed<Self> {
        Self::chain(tokens, "+-", |tokens| Self::chain(tokens, "*/%", Self::operand))
    }

    fn chain(
        tokens: &mut Tokens<'_>,
        operators: &str,
        operand: fn(&mut Tokens<'_>) -> Parsed<Self>,
    ) -> Parsed<Self> {
        let mut left = operand(tokens)?;
        while let Some(operator) = operators.chars().find(|&operator| tokens.sign(operator)) {
            left = Self::Binary(left.into(), operator, operand(tokens)?.into());
        }
        Ok(left)
    }

    fn operand(tokens: &mut Tokens<'_>) -> Parsed<Self> {
        let sign = if tokens.sign('-') { "-" } else { "" };
        let digits = tokens.next_as(|t| if let Token::Number(n) = t { Some(n) } else { None });
        if let Some(digits) = digits {
            let number = format!("{sign}{digits}");
            let fault = |_| format!("{number} is not a whole number that fits in 64 bits");
            return number.parse().map(Self::Number).map_err(fault);
        }
        if !sign.is_empty() {
            return Ok(Self::Binary(Self::Number(0).into(), '-', Self::operand(tokens)?.into()));
        }
        if let Some(name) = tokens.word() {
            return Ok(Self::Variable(name.to_owned()));
        }
        if !tokens.sign('(') {
            return Err(tokens.expected("a number or a variable"));
        }
        let inner = Self::parse(tokens)?;
        if tokens.sign(')') { Ok(inner) } else { Err(tokens.expected("`)`")) }
    }

    pub fn variables(&self) -> Vec<&str> {
        match self {
            Self::Number(_) => Vec::new(),
            Self::Variable(name) => vec![name],
            Self::Binary(left, _, right) => [left.variables(), right.variables()].concat(),
        }
    }

    /// The value, or why there is none.
    pub fn evaluate(&self, lookup: &impl Fn(&str) -> Option<i64>) -> Result<i64, String> {
        let (left, operator, right) = match self {
            Self::Number(number) => return Ok(*number),
            Self::Variable(name) => {
                return lookup(name).ok_or_else(|| format!("the variable {name} has no value yet"));
            }
            Self::Binary(left, operator, right) => {
                (left.evaluate(lookup)?, operator, right.evaluate(lookup)?)
            }
        };
        let value = match operator {
            '+' => left.checked_add(right),
            '-' => left.checked_sub(right),
            '*' => left.checked_mul(right),
            '/' => left.checked_div(right),
            _ => left.checked_rem(right),
        };
        value.ok_or_else(|| match right {
            0 => format!("{left} {operator} 0 divides by zero"),
            _ => format!("{left} {operator} {right} does not fit in 64 bits"),
        })
    }
}
