# Writes the API reference: doc/erlang/index.html with EDoc, and doc/elixir.md from the compiled docs.
File.mkdir_p!("doc/erlang")
sources = [~c"erlang_src/rewind.erl", ~c"erlang_src/transform/rewind_transform.erl"]
:ok = :edoc.files(sources, dir: ~c"doc/erlang", title: ~c"Rewind", sort_functions: false)

code = fn
  [] -> []
  quoted -> ["```elixir\n", Enum.map(quoted, &[Macro.to_string(&1), "\n"]), "```\n\n"]
end

declarations = fn
  module, :type, name, _ ->
    {:ok, types} = Code.Typespec.fetch_types(module)
    for {_, {^name, _, _} = type} <- types, do: Code.Typespec.type_to_quoted(type)

  module, _, name, arity ->
    {:ok, specs} = Code.Typespec.fetch_specs(module)

    for {{^name, ^arity}, clauses} <- specs,
        spec <- clauses,
        do: Code.Typespec.spec_to_quoted(name, spec)
end

reference =
  for module <- Enum.sort_by(Application.spec(:rewind, :modules), &{&1 != Rewind, &1}),
      {:docs_v1, _, :elixir, _, %{"en" => about}, _, entries} <- [Code.fetch_docs(module)] do
    members =
      for {{kind, name, arity}, _, _, %{"en" => text}, _} <-
            Enum.sort_by(entries, &:erl_anno.line(elem(&1, 1))) do
        [
          "## #{kind} `#{name}/#{arity}`\n\n",
          code.(declarations.(module, kind, name, arity)),
          String.trim(text),
          "\n\n"
        ]
      end

    ["# #{inspect(module)}\n\n", String.trim(about), "\n\n", members]
  end

File.write!("doc/elixir.md", reference)
IO.puts("doc/erlang/index.html\ndoc/elixir.md")
