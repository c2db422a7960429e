%% @private
%% @doc A timeout that keeps running across several waits.
-module(rewind_deadline).

-export([from_now/1, remaining/1]).
-export_type([t/0]).

-type t() :: infinity | now | integer().

-spec from_now(timeout()) -> t().
from_now(infinity) -> infinity;
from_now(0) -> now;
from_now(Timeout) -> erlang:monotonic_time(millisecond) + Timeout + 1.

-spec remaining(t()) -> timeout().
remaining(infinity) -> infinity;
remaining(now) -> 0;
remaining(Deadline) -> min(16#FFFFFFFF, max(0, Deadline - erlang:monotonic_time(millisecond))).
