# Runs Dialyzer on lib/. The table holds only the modules that lib/ calls, since all of Elixir
# would take minutes.
ebin = Mix.Project.compile_path()
beams = Path.wildcard("#{ebin}/Elixir.*.beam") -- Path.wildcard("#{ebin}/Elixir.Rewind.Twin.*")
beams = Enum.map(beams, &to_charlist/1)

called =
  for beam <- beams,
      {:ok, {_, imports: imports}} = :beam_lib.chunks(beam, [:imports]),
      {module, _, _} <- imports,
      do: module

types = [GenServer, Exception, Enumerable, Macro.Env, Mix.Task.Compiler]

{own, installed} =
  (called ++ types)
  |> Enum.uniq()
  |> Enum.split_with(&(Application.get_application(&1) == :rewind))

files = fn modules ->
  for module <- modules, do: :code.where_is_file(~c"#{module}.beam")
end

plt =
  to_charlist(
    Path.join(Mix.Project.build_path(), "#{:erlang.phash2(Enum.sort(files.(installed)))}.plt")
  )

unless File.exists?(plt) do
  :dialyzer.run(analysis_type: :plt_build, output_plt: plt, files: files.(installed))
end

warnings = :dialyzer.run(plts: [plt], files: Enum.uniq(beams ++ files.(own)))
Enum.each(warnings, &IO.write(:dialyzer.format_warning(&1, :fullpath)))
if warnings != [], do: exit({:shutdown, 1})
