include!("../../cli/src/main.rs");
