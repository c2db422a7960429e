%% @private
%% @doc Has the mock of an instrumented callback module instrumented too.
%%
%% A behaviour calls the mock, so that is where its callbacks have to go through the runtime. Otherwise an expectation
%% would be given Rewind's own messages, and change the state behind its back. `meck' gives a mock the attributes that
%% `module_info/0' shows, so one is shown there that names this transform.
-module(rewind_pt_mock).

-export([core_transform/2, parse_transform/2]).

-include("../rewind_protocol.hrl").

%% @doc The compiler keeps no `-compile' attribute, and lets no source define `module_info/0'.
-spec core_transform(cerl:c_module(), [compile:option()]) -> cerl:c_module().
core_transform(Core, _) ->
    Name = cerl:module_name(Core),
    Definitions = [
        case cerl:var_name(Function) of
            {module_info, 0} -> {Function, cerl:update_c_fun(Fun, [], info(Name))};
            _ -> {Function, Fun}
        end
     || {Function, Fun} <- cerl:module_defs(Core)
    ],
    cerl:update_c_module(Core, Name, cerl:module_exports(Core), cerl:module_attrs(Core), Definitions).

-spec info(cerl:cerl()) -> cerl:cerl().
info(Module) ->
    Call = fun(M, F, Args) -> cerl:c_call(cerl:c_atom(M), cerl:c_atom(F), Args) end,
    Key = cerl:c_atom(attributes),
    Added = cerl:abstract([{compile, [{parse_transform, ?MODULE}]}]),
    Attributes = Call(erlang, '++', [Call(erlang, get_module_info, [Module, Key]), Added]),
    Info = Call(erlang, get_module_info, [Module]),
    Call(lists, keyreplace, [Key, cerl:c_int(1), Info, cerl:c_tuple([Key, Attributes])]).

%% @doc Instruments a mock.
-spec parse_transform(rewind_pt_ast:forms(), [compile:option()]) -> rewind_transform:result().
parse_transform(Forms, Options) ->
    rewind_transform:parse_transform(lists:flatmap(fun own/1, Forms), Options).

%% Without what it has copied of the original's instrumenting.
-spec own(rewind_pt_ast:tree()) -> rewind_pt_ast:forms().
own({function, _, Name, 0, _}) when Name =:= ?MARK; Name =:= ?WRAPPED -> [];
own({attribute, Anno, export, Names}) -> [{attribute, Anno, export, Names -- [{?MARK, 0}, {?WRAPPED, 0}]}];
own({attribute, _, rewind, _}) -> [];
own(Form) -> [Form].
