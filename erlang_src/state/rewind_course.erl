%% @private
%% @doc Where a process stands: what it is inside of, and its phase.
%%
%% ```
%% running -> going_back -> running     it lands at a restore point
%% running -> failed -> running         it is told of a rollback from outside, and leaves the transaction
%% running -> going_back -> failed      both
%% running -> stopping                  a behaviour's end is stable, and on its way to the real engine
%% '''
%%
%% While it is `going_back' or `failed', a process runs code that has been undone.
-module(rewind_course).

-export([phase/0, is_undone/0, is_plain/0, is_blank/0]).
-export([go_back/3, destination/0, blame_own_failure/0, land/0, give_up/0]).
-export([fail/2, failure/0, tell_failure/0, dismiss_failure/0, begin_stopping/1, stopping/0, end_stopping/0]).
-export([open/2, transactions/0, leave_transaction/1, has_opened/0, take_opened/0]).
-export([is_tracked/0, is_untracked/0, set_untracked/1]).
-export_type([t/0]).

-include("../rewind_runtime.hrl").
-include("rewind_state.hrl").

-type failure() :: {rewind_engine:cause(), rewind_engine:check_id()}.
-type cause() :: own_failure | rewind_engine:cause().

-record(failed, {
    cause :: rewind_engine:cause(),
    check :: rewind_engine:check_id(),
    told = false :: boolean(),
    %% From before the undone code.
    dictionary :: [{term(), term()}]
}).
-record(going_back, {point :: #point{}, cause :: cause(), then :: running | #failed{}}).
-type phase() :: running | #going_back{} | #failed{} | {stopping, term()}.

-record(course, {
    phase = running :: phase(),
    %% The checkpoints of the transactions that it is in, innermost first.
    transactions = [] :: [rewind_engine:check_id()],
    %% It may have a checkpoint open.
    opened = false :: boolean(),
    %% Inside `rewind:irreversible/1'.
    untracked = false :: boolean()
}).
-opaque t() :: #course{}.

-compile({inline, [read/0, write/1, failed_of/1, tracked/1]}).

-spec phase() -> running | going_back | failed | stopping.
phase() ->
    case read() of
        #course{phase = running} -> running;
        #course{phase = Phase} -> element(1, Phase)
    end.

-spec is_undone() -> boolean().
is_undone() -> lists:member(phase(), [going_back, failed]).

%% @doc Whether a step may go straight to the engine.
-spec is_plain() -> boolean().
is_plain() ->
    #course{phase = Phase, untracked = Untracked} = read(),
    Phase =:= running andalso not Untracked.

%% @doc Whether there is nothing here to keep the process from being idle.
-spec is_blank() -> boolean().
is_blank() ->
    case read() of
        #course{phase = running, transactions = [], untracked = false} -> true;
        #course{} -> false
    end.

-spec go_back(#point{}, cause(), failure() | none) -> ok.
go_back(#point{dictionary = Dictionary} = Point, Cause, Failure) ->
    Phase = #going_back{point = Point, cause = Cause, then = failed(Failure, Dictionary)},
    write((read())#course{phase = Phase, opened = true}).

-spec destination() -> {#point{}, cause()} | none.
destination() ->
    case read() of
        #course{phase = #going_back{point = Point, cause = Cause}} -> {Point, Cause};
        #course{} -> none
    end.

%% @doc The process goes back for a dependency that the rollback of its own failure has undone.
-spec blame_own_failure() -> ok.
blame_own_failure() ->
    case read() of
        #course{phase = #going_back{cause = dependency} = Phase} = Course ->
            write(Course#course{phase = Phase#going_back{cause = own_failure}});
        #course{} ->
            ok
    end.

%% @doc The process has got to its destination.
-spec land() -> ok.
land() ->
    #course{phase = #going_back{point = Point, then = Then}} = Course = tracked(read()),
    rewind_dictionary:restore(Point#point.dictionary),
    write(Course#course{phase = Then, transactions = Point#point.transactions}).

%% @doc The process ends without going to its destination.
-spec give_up() -> ok.
give_up() ->
    #course{phase = #going_back{point = Point}} = Course = read(),
    rewind_dictionary:restore(Point#point.dictionary),
    write(Course#course{phase = running, transactions = []}).

-spec fail(failure(), Dictionary :: [{term(), term()}]) -> ok.
fail(Failure, Dictionary) ->
    set_failed(failed(Failure, Dictionary), read()).

-spec failure() -> {rewind_engine:cause(), rewind_engine:check_id(), Told :: boolean()} | none.
failure() ->
    case failed_of(read()) of
        #failed{cause = Cause, check = Check, told = Told} -> {Cause, Check, Told};
        running -> none
    end.

%% @doc Gives the cause, which the caller has to raise.
-spec tell_failure() -> rewind_engine:cause().
tell_failure() ->
    #course{phase = #failed{cause = Cause} = Failed} = Course = read(),
    set_failed(Failed#failed{told = true}, Course),
    dismiss_failure(),
    Cause.

%% @doc The rest of a transaction would run outside any checkpoint, so that keeps failing.
-spec dismiss_failure() -> ok.
dismiss_failure() ->
    #course{transactions = Transactions} = Course = read(),
    case is_inside(failed_of(Course), Transactions) of
        true -> ok;
        false -> set_failed(running, Course)
    end.

-spec failed(failure() | none, [{term(), term()}]) -> running | #failed{}.
failed(none, _) -> running;
failed({Cause, Check}, Dictionary) -> #failed{cause = Cause, check = Check, dictionary = Dictionary}.

-spec failed_of(#course{}) -> running | #failed{}.
failed_of(#course{phase = #failed{} = Failed}) -> Failed;
failed_of(#course{phase = #going_back{then = Then}}) -> Then;
failed_of(#course{}) -> running.

-spec set_failed(running | #failed{}, #course{}) -> ok.
set_failed(Failed, #course{phase = #going_back{} = Phase} = Course) ->
    write(Course#course{phase = Phase#going_back{then = Failed}});
set_failed(Failed, Course) ->
    write(Course#course{phase = Failed}).

-spec is_inside(running | #failed{}, Transactions :: [rewind_engine:check_id()]) -> boolean().
is_inside(#failed{check = Check}, [Innermost | _]) -> Innermost >= Check;
is_inside(_, _) -> false.

%% @doc Keeps the term for the behaviour's last callback.
-spec begin_stopping(term()) -> ok.
begin_stopping(Last) -> write((read())#course{phase = {stopping, Last}}).

-spec stopping() -> {ok, term()} | none.
stopping() ->
    case read() of
        #course{phase = {stopping, Last}} -> {ok, Last};
        #course{} -> none
    end.

-spec end_stopping() -> ok.
end_stopping() -> write((read())#course{phase = running}).

%% @doc A checkpoint tracks its steps even inside `rewind:irreversible/1'.
-spec open(rewind_engine:check_id(), IsTransaction :: boolean()) -> ok.
open(Id, IsTransaction) ->
    #course{transactions = Outer} = Course = tracked(read()),
    write(Course#course{opened = true, transactions = if IsTransaction -> [Id | Outer]; true -> Outer end}).

-spec transactions() -> [rewind_engine:check_id()].
transactions() -> (read())#course.transactions.

%% @doc Says which checkpoint has been rolled back from outside: this or an inner one, or one around it.
-spec leave_transaction(rewind_engine:check_id()) -> none | inner | outer.
leave_transaction(Id) ->
    #course{transactions = [Id | Outer]} = Inside = read(),
    Course = Inside#course{transactions = Outer},
    case failed_of(Course) of
        running ->
            write(Course),
            none;
        #failed{check = Check, told = Told, dictionary = Dictionary} = Failed ->
            rewind_dictionary:restore(Dictionary),
            IsOver = Check >= Id orelse Told andalso not is_inside(Failed, Outer),
            set_failed(if IsOver -> running; true -> Failed end, Course),
            if Check >= Id -> inner; true -> outer end
    end.

%% @doc Whether it may have a checkpoint open.
-spec has_opened() -> boolean().
has_opened() -> (read())#course.opened.

%% @doc The same, for a caller that is about to close them all.
-spec take_opened() -> boolean().
take_opened() ->
    #course{opened = Opened} = Course = read(),
    Opened andalso write(Course#course{opened = false}) =:= ok.

%% @doc Whether the process may be speculative, and its steps have to be undoable.
-spec is_tracked() -> boolean().
is_tracked() -> not ?IS_IDLE andalso not (read())#course.untracked.

-spec is_untracked() -> boolean().
is_untracked() -> (read())#course.untracked.

-spec set_untracked(boolean()) -> ok.
set_untracked(Untracked) ->
    ok = rewind_engine:set_untracked(Untracked),
    write((read())#course{untracked = Untracked}).

-spec tracked(#course{}) -> #course{}.
tracked(#course{untracked = false} = Course) ->
    Course;
tracked(Course) ->
    ok = rewind_engine:set_untracked(false),
    Course#course{untracked = false}.

-spec read() -> #course{}.
read() -> ?PIECE(course, #course{}).

-spec write(#course{}) -> ok.
write(Course) -> rewind_state:set_course(Course).
