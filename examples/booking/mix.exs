defmodule Booking.MixProject do
  use Mix.Project

  def project do
    [
      app: :booking,
      version: "0.1.0",
      compilers: Mix.compilers() ++ [:rewind],
      deps: [{:rewind, path: "../.."}]
    ]
  end
end
