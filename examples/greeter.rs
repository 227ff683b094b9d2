//! A program with its own name, settings and command.
//!
//! ```sh
//! GREETER_GREETING=Hi cargo run --example greeter -- greet Ada --times 2
//! cargo run --example greeter -- start --greeting Hi
//! ```

use std::process::ExitCode;

use reactor_control::terminal::{Color, Terminal, style};
use reactor_control::{Application, Arguments, Command, settings};
use reactor_server::{Request, Result, Router};

/// The config file's `app` section.
#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Settings {
    /// what to say before the name
    #[serde(default = "hello")]
    greeting: String,
}

fn hello() -> String {
    "Hello".into()
}

async fn greet_page(request: Request) -> Result<String> {
    let name: String = request.param("name")?;
    Ok(format!("{}, {name}!\n", settings::<Settings>()?.greeting))
}

fn greet_command(arguments: &Arguments) -> Result<()> {
    let greeting = &settings::<Settings>()?.greeting;
    let name = style(arguments.require::<String>("NAME")?).color(Color::Green);
    for _ in 0..arguments.get("--times")?.unwrap_or(1u32) {
        Terminal::stdout().line(format_args!("{greeting}, {name}!"))?;
    }
    Ok(())
}

fn main() -> ExitCode {
    let greet = Command::new("greet", "Greet someone.", greet_command)
        .operand("NAME", "whom to greet")
        .option("-n, --times COUNT", "how often");
    Application::new(|_worker| Router::new().get("/greet/:name", greet_page))
        .name("greeter")
        .version("1.0.0")
        .about("greets people")
        .settings::<Settings>()
        .option("--greeting TEXT", "greeting")
        .command(greet)
        .run()
}
