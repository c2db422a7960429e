%% @private
%% @doc Refuses syntax that is newer than Rewind. A new form might bind variables, send or receive in
%% a way that the other passes would not see.
-module(rewind_pt_syntax).

-export([unknown/1, format_error/1]).

-type tree() :: rewind_pt_ast:tree().
-type found() :: [{erl_anno:location(), module(), {unknown_syntax, atom()}}].

-spec unknown(rewind_pt_ast:forms()) -> rewind_pt_warnings:messages().
unknown(Forms) ->
    [
        {File, [Error]}
     || {File, Form} <- rewind_pt_ast:with_files(Forms),
        Error <- lists:reverse(rewind_pt_ast:fold(fun visit/2, [], code(Form)))
    ].

-spec format_error({unknown_syntax, atom()}) -> io_lib:chars().
format_error({unknown_syntax, Tag}) ->
    io_lib:format("Rewind does not know this syntax (~tw); upgrade Rewind, or write the code without it", [Tag]).

-spec code(tree()) -> tree().
code({function, _, _, _, Clauses}) -> Clauses;
code({attribute, _, record, {_, Fields}}) -> Fields;
code(_) -> [].

-spec visit(tuple(), found()) -> {tree(), found()}.
visit({typed_record_field, Field, _}, Found) ->
    {[Field], Found};
visit({bin_element, _, Value, Size, _}, Found) ->
    {[Value, Size], Found};
visit(Node, Found) ->
    case tuple_to_list(Node) of
        [Tag, Anno | Parts] when is_atom(Tag) ->
            case is_known(Tag) orelse {node, erl_anno:is_anno(Anno)} of
                true -> {Parts, Found};
                {node, true} -> {[], [{erl_anno:location(Anno), ?MODULE, {unknown_syntax, Tag}} | Found]};
                {node, false} -> {Node, Found}
            end;
        _ ->
            {Node, Found}
    end.

-spec is_known(atom()) -> boolean().
is_known(Tag) ->
    lists:member(Tag, [
        atom, var, clause, call, remote, tuple, cons, nil, match, op, integer, float, char, string, bin,
        map, map_field_assoc, map_field_exact, record, record_field, record_index,
        block, 'case', 'if', 'receive', 'try', 'catch', 'maybe', maybe_match, 'else', 'fun', named_fun,
        lc, bc, mc, generate, b_generate, m_generate, generate_strict, b_generate_strict, m_generate_strict, zip,
        executable_line, debug_line
    ]).
