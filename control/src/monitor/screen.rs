//! What the dashboard shows.

use std::collections::VecDeque;
use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Paragraph, RenderDirection, Row, Sparkline, Table, Wrap};

use super::rates::{Rates, Sample};
use super::span;
use crate::failure::Result;
use crate::logging::colour_allowed;

/// One second for each column of the widest graph.
const HISTORY: usize = 512;

pub(super) struct Screen {
    latest: Sample,
    /// Newest first.
    history: VecDeque<Rates>,
    /// Why the figures are stale, if they are.
    trouble: Option<String>,
    /// The outcome of the last key.
    pub(super) notice: String,
    /// Whether the next key confirms a pause, or does not.
    pub(super) is_asking: bool,
    colour: bool,
}

impl Screen {
    pub(super) fn new(first: Sample) -> Self {
        let history = [Rates::between(&first, &first)].into();
        Self {
            latest: first,
            history,
            trouble: None,
            notice: String::new(),
            is_asking: false,
            colour: colour_allowed(),
        }
    }

    pub(super) fn update(&mut self, sample: Result<Option<Sample>>) {
        let mut rates = Rates::default();
        self.trouble = match sample {
            Ok(Some(now)) => {
                rates = Rates::between(&self.latest, &now);
                if now.pid != self.latest.pid {
                    self.notice = format!(
                        "PID {} has taken over from PID {}",
                        now.pid, self.latest.pid
                    );
                }
                self.latest = now;
                None
            }
            Ok(None) => Some("not running".to_owned()),
            Err(failure) => Some(failure.0),
        };
        self.history.truncate(HISTORY);
        self.history.push_front(rates);
    }

    pub(super) fn draw(&self, frame: &mut Frame) {
        let rates = &self.history[0];
        let table_height = u16::try_from(self.latest.workers.len() + 3).unwrap_or(u16::MAX);
        let table_height = table_height.min(frame.area().height / 2);
        let rows = [
            Length(2 + u16::from(!self.latest.upstreams.is_empty())),
            Fill(1),
            Length(1),
            Length(table_height),
            Length(2),
            Length(1),
        ];
        let [head, graphs, classes, workers, notice, keys] =
            Layout::vertical(rows).areas(frame.area());
        let [left, right] = Layout::horizontal([Fill(1); 2]).areas(graphs);

        frame.render_widget(self.head(), head);
        let title = format!(" Requests/s {} ", scaled(rates.requests));
        self.graph(frame, left, title, Color::Cyan, |rates| {
            rates.requests.ceil() as u64
        });
        let title = format!(
            " Latency p50 {} p99 {} ",
            latency(rates.median),
            latency(rates.p99)
        );
        self.graph(frame, right, title, Color::Magenta, |rates| {
            rates.p99.unwrap_or_default().as_micros() as u64
        });
        frame.render_widget(self.classes(rates), classes);
        frame.render_widget(
            self.workers(rates, table_height.saturating_sub(3).into()),
            workers,
        );
        let text = match self.is_asking {
            true => {
                "Pause? New clients will get no answer until you resume. Press y to go on.".into()
            }
            false => self.notice.replace(char::is_control, " "),
        };
        frame.render_widget(Paragraph::new(text).wrap(Wrap { trim: true }), notice);
        frame.render_widget(
            Line::from(" p pause   r resume   l reload   q quit").reversed(),
            keys,
        );
    }

    fn head(&self) -> Paragraph<'_> {
        let sample = &self.latest;
        let phase = self.trouble.as_deref().unwrap_or(&sample.phase);
        let colour = if phase == "serving" {
            Color::Green
        } else {
            Color::Yellow
        };
        let first = Line::from(vec![
            format!("{}  ", crate::product::name()).bold(),
            Span::styled(phase, self.style(colour).bold()),
            format!(
                "  PID {}  up {}  {}",
                sample.pid,
                span(sample.uptime_seconds),
                sample.backend
            )
            .into(),
        ]);
        let second = format!(
            "{}  connections {}",
            sample.addresses.join(", "),
            sample.total.connections_active
        );
        let count = sample
            .upstreams_up()
            .map(|it| Span::from(format!("upstreams up {it}")));
        let troubled = sample.upstreams.iter().filter(|it| it.state != "up");
        let troubled = troubled.map(|it| {
            Span::styled(
                format!("  {} {}", it.name, it.state),
                self.style(Color::Red),
            )
        });
        Paragraph::new(vec![
            first,
            second.into(),
            count.into_iter().chain(troubled).collect(),
        ])
    }

    fn graph(
        &self,
        frame: &mut Frame,
        area: Rect,
        title: String,
        colour: Color,
        value: fn(&Rates) -> u64,
    ) {
        let visible = self
            .history
            .iter()
            .take(area.width.saturating_sub(2).into());
        let graph = Sparkline::default()
            .block(Block::bordered().title(title))
            .direction(RenderDirection::RightToLeft)
            .data(visible.map(value))
            .style(self.style(colour));
        frame.render_widget(graph, area);
    }

    fn classes(&self, rates: &Rates) -> Line<'_> {
        let colours = [
            Color::Reset,
            Color::Green,
            Color::Cyan,
            Color::Yellow,
            Color::Red,
        ];
        let classes = colours.into_iter().enumerate().map(|(index, colour)| {
            let (rate, total) = (rates.by_class[index], self.latest.by_class()[index]);
            let text = format!(
                " {}xx {}/s ({}) ",
                index + 1,
                scaled(rate),
                scaled(total as f64)
            );
            Span::styled(text, self.style(colour))
        });
        classes.collect()
    }

    fn workers(&self, rates: &Rates, room: usize) -> Table<'_> {
        let workers = &self.latest.workers;
        let rows = workers.iter().enumerate().map(|(index, worker)| {
            let rate = rates.workers.get(index).copied().unwrap_or_default();
            Row::new([
                index.to_string(),
                worker.cpu.map_or("-".to_owned(), |cpu| cpu.to_string()),
                worker.counters.connections_active.to_string(),
                worker.counters.requests_active.to_string(),
                scaled(rate.requests),
                scaled(worker.counters.requests_total as f64),
                scaled(rate.bytes_in),
                scaled(rate.bytes_out),
            ])
        });
        let header = [
            "Worker", "CPU", "Conns", "Running", "Req/s", "Requests", "In B/s", "Out B/s",
        ];
        let title = match workers.len() {
            count if count > room => format!(" Workers ({room} of {count} fit) "),
            _ => " Workers ".to_owned(),
        };
        Table::new(rows, [Fill(1); 8])
            .header(Row::new(header).bold())
            .block(Block::bordered().title(title))
    }

    fn style(&self, colour: Color) -> Style {
        if self.colour {
            Style::new().fg(colour)
        } else {
            Style::new()
        }
    }
}

fn scaled(number: f64) -> String {
    match number {
        ..1e4 => format!("{number:.0}"),
        ..1e6 => format!("{:.1}k", number / 1e3),
        ..1e9 => format!("{:.1}M", number / 1e6),
        _ => format!("{:.1}G", number / 1e9),
    }
}

fn latency(latency: Option<Duration>) -> String {
    latency.map_or("-".to_owned(), |latency| format!("{latency:.1?}"))
}
