//! Text with a colour and a style.

use std::cell::Cell;
use std::fmt::{self, Display};

use console::{Alignment, Style};

use super::Terminal;
use crate::logging::escaped;

/// One of the terminal's colours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Color {
    Black,
    Red,
    Green,
    Yellow,
    Blue,
    Magenta,
    Cyan,
    White,
    /// One of the 256 of the palette; 8 to 15 are the bright forms of those above.
    Indexed(u8),
}

/// Text to be shown in a style. A width in the format, as in `{:>12}`, counts columns on the screen.
#[derive(Clone, Debug)]
#[must_use]
pub struct Styled {
    text: String,
    style: Style,
}

thread_local! {
    /// Whether the stream that is being formatted for is plain, if it is known which that is.
    static IS_PLAIN: Cell<Option<bool>> = const { Cell::new(None) };
}

/// Begins a [`Styled`]. Control characters in `text`, other than line ends and tabs, are shown as
/// escapes, so that users' text cannot drive the terminal.
pub fn style(text: impl Display) -> Styled {
    let text = text.to_string();
    let safe = text.chars().map(|it| match it {
        '\n' | '\t' => it.to_string(),
        _ => escaped(it.encode_utf8(&mut [0; 4])),
    });
    Styled {
        text: safe.collect(),
        style: Style::new(),
    }
}

pub(super) fn rendered(text: impl Display, is_plain: bool) -> String {
    let outer = IS_PLAIN.replace(Some(is_plain));
    let text = text.to_string();
    IS_PLAIN.set(outer);
    // Styles may have been formatted earlier, for standard output.
    if is_plain {
        console::strip_ansi_codes(&text).into()
    } else {
        text
    }
}

macro_rules! attributes {
    ($($name:ident $theirs:ident $doc:literal,)*) => {$(
        #[doc = $doc]
        pub fn $name(mut self) -> Self {
            self.style = self.style.$theirs();
            self
        }
    )*};
}

impl Styled {
    /// Colours the text.
    pub fn color(mut self, color: Color) -> Self {
        self.style = self.style.fg(color.theirs());
        self
    }

    /// Colours what is behind it.
    pub fn background(mut self, color: Color) -> Self {
        self.style = self.style.bg(color.theirs());
        self
    }

    attributes! {
        bold bold "Makes it bold.",
        dim dim "Makes it faint.",
        italic italic "Slants it.",
        underline underlined "Underlines it.",
        blink blink "Makes it blink.",
        reverse reverse "Swaps its colours.",
        strikethrough strikethrough "Strikes it through.",
    }
}

/// Outside a [`Terminal`]'s methods, as in `println!`, it is styled if standard output would be.
impl Display for Styled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = IS_PLAIN
            .get()
            .unwrap_or_else(|| Terminal::stdout().is_plain());
        let styled = self
            .style
            .apply_to(&self.text)
            .force_styling(!is_plain)
            .to_string();
        let alignment = match f.align() {
            Some(fmt::Alignment::Right) => Alignment::Right,
            Some(fmt::Alignment::Center) => Alignment::Center,
            _ => Alignment::Left,
        };
        f.write_str(&console::pad_str_with(
            &styled,
            f.width().unwrap_or(0),
            alignment,
            None,
            f.fill(),
        ))
    }
}

impl Color {
    fn theirs(self) -> console::Color {
        match self {
            Self::Black => console::Color::Black,
            Self::Red => console::Color::Red,
            Self::Green => console::Color::Green,
            Self::Yellow => console::Color::Yellow,
            Self::Blue => console::Color::Blue,
            Self::Magenta => console::Color::Magenta,
            Self::Cyan => console::Color::Cyan,
            Self::White => console::Color::White,
            Self::Indexed(index) => console::Color::Color256(index),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_width_counts_columns_and_text_stays_text() {
        let text = style("日本").color(Color::Red).bold();
        assert_eq!(
            rendered(format_args!("{text:>6}|"), false),
            "  \x1b[31m\x1b[1m日本\x1b[0m|"
        );
        assert_eq!(rendered(format_args!("{text:.<6}|"), true), "日本..|");
        assert_eq!(rendered(style("a\x1b[2J\n"), false), "a\\u001b[2J\n");
    }
}
