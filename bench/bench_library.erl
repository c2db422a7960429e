%% @doc Another module of the user's, for the subject to call.
-module(bench_library).

-export([bucket/1, mix/2]).

-spec bucket(integer()) -> integer().
bucket(N) -> N band 15.

-spec mix(integer(), integer()) -> integer().
mix(A, B) -> (A * 31 + B) band 16#FFFF.
