package sidecar

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
	"go.yaml.in/yaml/v3"

	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

const maxFileSize = 1 << 20

// tables holds a file's settings by table and key.
type tables map[string]map[string]rawValues

// rawValues is one value or a list of them, as text.
type rawValues []string

func readFile(path string) (map[string]value, error) {
	raw, err := smallfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	values, err := parseFile(path, raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return values, nil
}

func parseFile(path string, raw []byte) (map[string]value, error) {
	parse := parseTOML
	if ext := strings.ToLower(filepath.Ext(path)); ext == ".yaml" || ext == ".yml" {
		parse = parseYAML
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(textenc.Decode(raw))
	if !utf8.ValidString(text) {
		return nil, errors.New("the file is in a legacy encoding; save it as UTF-8")
	}
	file, err := parse(textenc.Trim("#" + text)[1:]) // the mark keeps the first lines, and so the numbering
	if err != nil {
		return nil, err
	}
	delete(file, "revocation") // the reference takes this table and ignores it
	values := map[string]value{}
	for _, table := range slices.Sorted(maps.Keys(file)) {
		for _, name := range slices.Sorted(maps.Keys(file[table])) {
			// A misspelled policy would let every token through.
			key, known := keyOf(table, name)
			if !known {
				return nil, fmt.Errorf("%.20q has no setting %.40q; settings go in the table sidecar, and the log level in logging.level", table, name)
			}
			texts := file[table][name]
			if len(texts) == 0 {
				texts = rawValues{""}
			}
			values[key] = value{texts, table + "." + name + " in " + path}
		}
	}
	return values, nil
}

func keyOf(table, name string) (string, bool) {
	if table == "logging" && name == "level" {
		return "log_level", true
	}
	return name, table == "sidecar" && name != "log_level" && slices.ContainsFunc(options, func(o option) bool { return o.key == name })
}

// The decoders' own errors quote the file, which holds secrets.

const layout = "each setting is given once, in the table sidecar or logging, as text, a whole number, true or false"

func parseTOML(text string) (file tables, err error) {
	meta, err := toml.Decode(text, &file)
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		return nil, fmt.Errorf("line %d is not valid here as TOML; text needs plain quotes, and %s", syntax.Position.Line, layout)
	}
	// The decoder skips what is not a table where it expects one.
	if err != nil || slices.ContainsFunc(meta.Keys(), func(k toml.Key) bool { return len(k) == 1 && meta.Type(k...) != "Hash" }) {
		return nil, errors.New(layout)
	}
	return file, nil
}

// UnmarshalTOML implements [toml.Unmarshaler].
func (w *rawValues) UnmarshalTOML(data any) error {
	items, isList := data.([]any)
	if !isList {
		items = []any{data}
	}
	for _, item := range items {
		switch item.(type) {
		case string, int64, bool:
			*w = append(*w, fmt.Sprint(item))
		case float64:
			*w = append(*w, fmt.Sprintf("%f", item)) // never a whole number
		default:
			return errors.ErrUnsupported
		}
	}
	return nil
}

var yamlLine = regexp.MustCompile(`line \d+`)

func parseYAML(text string) (file tables, err error) {
	decoder := yaml.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&file); err != nil && !errors.Is(err, io.EOF) {
		if line := yamlLine.FindString(err.Error()); line != "" {
			return nil, fmt.Errorf("%s is not valid here as YAML; %s", line, layout)
		}
		return nil, errors.New("not valid YAML; " + layout)
	}
	var rest tables
	if err := decoder.Decode(&rest); len(rest) > 0 || err != nil && !errors.Is(err, io.EOF) {
		return nil, errors.New("the file has a second YAML document; merge the two")
	}
	return file, nil
}

// UnmarshalYAML implements [yaml.Unmarshaler]. A key made of digits stays as it is spelled.
func (w *rawValues) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind == yaml.ScalarNode {
		*w = rawValues{node.Value}
		return nil
	}
	return node.Decode((*[]string)(w))
}
