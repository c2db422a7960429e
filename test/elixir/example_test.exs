defmodule Rewind.ExampleTest do
  use ExUnit.Case

  for file <- ["stock.ex", "booking.ex"] do
    Code.require_file("../../examples/booking/lib/#{file}", __DIR__)
  end

  test "the booking that fails keeps no seat and no guest" do
    output = ExUnit.CaptureIO.capture_io(&Booking.demo/0)
    state = ~s(  8 seats, 1 rooms, guests ["first party"]\n)
    assert output =~ "first party of 2: booked\n#{state}second party of 4: sold_out\n#{state}"
  end
end
