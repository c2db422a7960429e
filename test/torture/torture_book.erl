%% An account's balance and its list of entries, in a term or in an ETS table.
%%
%% Each answer has the version that the caller saw: the account's pid, the length of the list, and a hash of it.
-module(torture_book).
-compile({parse_transform, rewind_transform}).

-export([new/2, write/2, read/1, report/2]).

new(Account, Kind) when Kind =:= private; Kind =:= protected ->
    Table = ets:new(?MODULE, [ordered_set, Kind]),
    ets:insert(Table, [{balance, torture_check:opening_balance()}, {head, 0, 0}, {{newest, 0}}]),
    {Account, Table};
new(Account, _) ->
    {Account, #{balance => torture_check:opening_balance(), head => {0, 0}, entries => []}}.

read({Account, _} = Book) -> {ok, [{read, Account, version(Book)}]}.

%% An error may leave part of a relay done. The caller then fails, and its rollback has to undo that part.
write(#{entry := Entry, amount := Amount} = Op, {Account, Store} = Book) ->
    case balance(Store) + Amount < 0 of
        true when is_map_key(crash, Op) ->
            exit(overdrawn);
        true ->
            {{error, declined}, Book};
        false ->
            Written = {Account, append(Entry, Amount, Store)},
            is_map_key(hook, Op) andalso rewind:on_commit(torture_journal:later([{effect, {hook, Account}, Entry}])),
            {relay(Op, torture_trace:wrote(Op, version(Written))), Written}
    end.

relay(#{next := Next}, Trace) ->
    try torture_calls:call(Next, {write, Next}) of
        {ok, More} -> {ok, Trace ++ More};
        {error, _} = Error -> Error
    catch
        exit:Reason -> {error, Reason}
    end;
relay(_, Trace) ->
    {ok, Trace}.

%% `Owed' is what the server still waits for or has to do.
report({_, Store} = Book, Owed) ->
    #{balance => balance(Store), version => version(Book), entries => entries(Store), owed => Owed}.

version({_, Store}) ->
    {Length, Hash} = head(Store),
    {self(), Length, Hash}.

balance(#{balance := Balance}) -> Balance;
balance(Table) -> ets:lookup_element(Table, balance, 2).

head(#{head := Head}) -> Head;
head(Table) -> [{head, Length, Hash}] = ets:lookup(Table, head), {Length, Hash}.

entries(#{entries := Entries}) ->
    lists:reverse(Entries);
entries(Table) ->
    {Length, _} = head(Table),
    Newest = ets:match(Table, {{newest, '$1'}}),
    Newest =:= [[Length]] orelse torture_journal:violation(book_torn, #{length => Length, newest => Newest}),
    ets:select(Table, [{{{entry, '_'}, '$1'}, [], ['$1']}]).

append(Entry, Amount, #{balance := Balance, head := {Length, Hash}, entries := Entries}) ->
    Head = {Length + 1, torture_trace:hash(Entry, Hash)},
    #{balance => Balance + Amount, head => Head, entries => [{Entry, Amount} | Entries]};
append(Entry, Amount, Table) ->
    {Length, Hash} = head(Table),
    ets:update_counter(Table, balance, Amount),
    ets:update_element(Table, head, [{2, Length + 1}, {3, torture_trace:hash(Entry, Hash)}]),
    ets:delete(Table, {newest, Length}),
    ets:insert(Table, [{{entry, Length + 1}, {Entry, Amount}}, {{newest, Length + 1}}]),
    Table.
