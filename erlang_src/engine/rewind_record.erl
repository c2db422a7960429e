%% @private
%% @doc The `record' option. The engine fills the tape; a process on it adds what only it knows.
%% ?RECORDED is in its dictionary from the sync that tells it so until a note finds no tape running.
-module(rewind_record).

-export([new/1, attach/2, enlist/0, at/1, at_caller/0, received/2, failing/2]).
-export([declare/1, serving/3, became/1, flush/0, save/1]).
-export_type([recording/0, site/0]).

-include("../rewind_runtime.hrl").

-type site() :: {module(), atom(), arity(), Line :: non_neg_integer()} | none.
-opaque recording() :: {Tape :: reference(), site()}.

%% @doc A tape for every attempt of one call of `check' or `transaction'.
-spec new(term()) -> recording().
new(File) ->
    try
        true = File =/= <<>> andalso File =/= [] andalso (is_list(File) orelse is_binary(File)),
        Path = native(filename:absname(File)),
        nomatch = binary:match(Path, <<0>>),
        {rewind_nif:new_tape(Path), caller()}
    catch
        error:_ -> rewind_error:raise({bad_option, record})
    end.

-spec native(file:filename_all()) -> binary().
native(Raw) when is_binary(Raw) -> Raw;
native(Name) -> <<_/binary>> = unicode:characters_to_binary(Name, unicode, file:native_name_encoding()).

%% @doc Puts a checkpoint that has just been opened on the tape.
-spec attach(recording(), #rewind_checkpoint{}) -> ok.
attach({Tape, Site}, #rewind_checkpoint{resource = Resource}) ->
    _ = rewind_nif:record(Tape, Resource, Site) =:= heavy andalso rewind_nif:record_dirty(Tape, Resource, Site),
    %% The owner waits for the file where it waits for its hooks.
    rewind_engine:expect_hooks(),
    enlist().

-spec enlist() -> ok.
enlist() ->
    put(?RECORDED, true),
    case {process_info(self(), registered_name), get('$initial_call')} of
        {{_, Name}, _} -> note({name, Name});
        {_, {Module, init, 1}} -> note({name, Module});
        _ -> note(none)
    end.

-spec note(rewind_nif:note()) -> ok.
note(Note) ->
    _ = rewind_nif:note(rewind_engine:handle(), Note) orelse erase(?RECORDED),
    ok.

%% @doc Gives the site of the next step.
-spec at(site()) -> ok.
at(Site) ->
    note({at, Site}).

-spec at_caller() -> ok.
at_caller() ->
    at(caller()).

-spec received(site(), Message :: term()) -> ok.
received({rewind_receive, _, _, _}, Message) ->
    note({received, caller(), Message, []});
received(Site, Message) ->
    note({received, Site, Message, []}).

-spec serving(Callback :: site(), Message :: term(), State :: term()) -> ok.
serving(Callback, Message, State) ->
    note({received, Callback, Message, [State]}).

-spec became(State :: term()) -> ok.
became(State) ->
    note({state, State}).

%% @doc Says why a transaction is about to roll back. That may be what another is re-run for, so
%% it does not wait to be told that it is on a tape.
-spec failing(Outcome :: tuple(), none | recording()) -> ok.
failing(Outcome, Recording) ->
    _ = [at(Site) || {_, Site} <- [Recording]],
    note({reason, Outcome}).

%% The caller of the public interface. After a tail call that is the caller's caller, as in any
%% stack trace, or nobody if the stack has been captured.
-spec caller() -> site().
caller() ->
    {_, Stack} = process_info(self(), current_stacktrace),
    Ours = [?MODULE, rewind, rewind_checkpoint, rewind_options, rewind_receive, rewind_stack, maps],
    case lists:dropwhile(fun({Module, _, _, _}) -> lists:member(Module, Ours) end, Stack) of
        [{Module, Function, Arity, Location} | _] when Module =/= rewind_context ->
            Line = proplists:get_value(line, Location, 0),
            %% A fun, or the rest of a function after a receive, is named for the function it is in.
            case re:run(atom_to_binary(Function), "^-(.+?)/([0-9]+)-", [{capture, all_but_first, binary}]) of
                {match, [Outer, Count]} -> {Module, binary_to_atom(Outer), binary_to_integer(Count), Line};
                nomatch -> {Module, Function, Arity, Line}
            end;
        _ ->
            none
    end.

%% @doc Until a behaviour has said that it hides nothing, its senders record only a message's tag.
-spec declare(module()) -> ok.
declare(Module) ->
    _ = erlang:function_exported(Module, format_status, 1) orelse rewind_nif:note(rewind_engine:handle(), candid),
    ok.

%% @doc Returns once the files of the caller's ended checkpoints are written.
-spec flush() -> ok.
flush() ->
    lists:foreach(fun save/1, rewind_nif:ended_tapes(rewind_engine:handle())),
    note(none).

-spec save(Tape :: reference()) -> ok.
save(Tape) ->
    Names = [{Pid, Name} || Pid <- rewind_nif:unnamed(Tape), {_, Name} <- [process_info(Pid, registered_name)]],
    case rewind_nif:save(Tape, Names) of
        ok -> ok;
        {error, Path, Why} -> logger:error("Rewind cannot record to ~ts: ~ts", [Path, Why])
    end.
