# Writes _build/rewind-VERSION.tar, a source package in Hex's format, without needing Hex.
config = Mix.Project.config()
package = config[:package]

files =
  for pattern <- package[:files],
      path <- Path.wildcard(pattern) ++ Path.wildcard("#{pattern}/**"),
      File.regular?(path),
      do: path

metadata =
  for entry <- [
        {"name", "rewind"},
        {"app", "rewind"},
        {"version", config[:version]},
        {"description", config[:description]},
        {"elixir", config[:elixir]},
        {"licenses", package[:licenses]},
        {"links", Map.to_list(package[:links])},
        {"build_tools", package[:build_tools]},
        {"requirements", []},
        {"files", files}
      ],
      into: "",
      do: IO.chardata_to_string(:io_lib.format("~tp.~n", [entry]))

File.mkdir_p!("_build")
target = "_build/rewind-#{config[:version]}.tar"
:ok = :erl_tar.create(target, Enum.map(files, &to_charlist/1), [:compressed, uid: 0, gid: 0])
contents = File.read!(target)
format = "3"

:ok =
  :erl_tar.create(target, [
    {~c"VERSION", format},
    {~c"CHECKSUM", Base.encode16(:crypto.hash(:sha256, [format, metadata, contents]))},
    {~c"metadata.config", metadata},
    {~c"contents.tar.gz", contents}
  ])

IO.puts(target)
