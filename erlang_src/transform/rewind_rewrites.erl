%% @private
%% @doc The one table of calls that instrumented code redirects to the runtime.
%%
%% The replacement takes the call's site, `{Module, Function, Arity, Line}', ahead of the
%% original arguments. A `resumable' one may capture the stack; a `plain' one never does.
-module(rewind_rewrites).

-export([lookup/3]).

-spec lookup(module(), atom(), arity()) -> {plain | resumable, module(), atom()} | none.
lookup(erlang, F, A) -> erlang(F, A);
lookup(proc_lib, F, A) -> proc_lib(F, A);
lookup(timer, sleep, 1) -> {resumable, rewind_receive, sleep};
lookup(_, _, _) -> none.

-spec erlang(atom(), arity()) -> {plain | resumable, module(), atom()} | none.
erlang('!', 2) -> {plain, rewind_send, send};
erlang(send, A) when A =:= 2; A =:= 3 -> {plain, rewind_send, send};
erlang(_, _) -> none.

-spec proc_lib(atom(), arity()) -> {plain | resumable, module(), atom()} | none.
proc_lib(_, _) -> none.
