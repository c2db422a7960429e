[
  inputs: [
    "{mix,.formatter}.exs",
    "{lib,scripts,test}/**/*.{ex,exs}",
    "examples/*/mix.exs",
    "examples/*/lib/*.ex"
  ]
]
