package llm

import (
	"bytes"
	"encoding/json"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// A value is a slice of JSON that json.Valid has accepted, with no space around
// it. Unlike a decoded one it shows repeated keys, and passes a prompt on byte
// for byte without copying it. An absent value is empty.
type value []byte

func (v value) is(first byte) bool { return len(v) > 0 && v[0] == first }

// isSet reports whether v is neither absent nor null.
func (v value) isSet() bool { return len(v) > 0 && v[0] != 'n' }

// isEmpty reports whether v is not set, or is an array of nothing.
func (v value) isEmpty() bool {
	return !v.isSet() || v.is('[') && len(bytes.TrimSpace(v[1:])) == 1
}

func number(n int64) value { return strconv.AppendInt(nil, n, 10) }

func array(items []value) value {
	b := []byte{'['}
	for i, item := range items {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(b, item...)
	}
	return append(b, ']')
}

// text returns a string's contents, or "".
func (v value) text() (s string) {
	if !v.is('"') {
		return ""
	}
	if bytes.IndexByte(v, '\\') < 0 {
		return string(v[1 : len(v)-1])
	}
	_ = json.Unmarshal(v, &s) // v is valid
	return s
}

// cut splits off the first value in b, after any separators. It returns an
// empty one at the end of an array or object.
func cut(b []byte) (first value, rest []byte) {
	b = bytes.TrimLeft(b, " \t\r\n,:")
	if !strings.ContainsRune(`"{[`, rune(b[0])) {
		end := bytes.IndexAny(b, " \t\r\n,]}")
		return b[:end], b[end:]
	}
	for i, depth := 0, 0; ; i++ {
		switch b[i] {
		case '"':
			i = closingQuote(b, i)
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		if depth == 0 {
			return b[:i+1], b[i+1:]
		}
	}
}

func closingQuote(b []byte, i int) int {
	for {
		i += 1 + bytes.IndexByte(b[i+1:], '"')
		slashes := 0
		for b[i-1-slashes] == '\\' {
			slashes++
		}
		if slashes%2 == 0 {
			return i
		}
	}
}

// members yields the members of v, which must be an object.
func (v value) members() iter.Seq2[string, value] {
	return func(yield func(string, value) bool) {
		for key, rest := cut(v[1:]); len(key) > 0; key, rest = cut(rest) {
			var member value
			member, rest = cut(rest)
			if !yield(key.text(), member) {
				return
			}
		}
	}
}

// each visits the items of an array. Any other value that is set counts as an array
// of one, as it does for Gemini.
func (v value) each(visit func(value) error) error {
	if !v.isSet() {
		return nil
	}
	if !v.is('[') {
		return visit(v)
	}
	for item, rest := cut(v[1:]); len(item) > 0; item, rest = cut(rest) {
		if err := visit(item); err != nil {
			return err
		}
	}
	return nil
}

// edit is each, with a visit that returns what takes the item's place, or nil for
// nothing. It makes a new array only if an item has changed.
func (v value) edit(visit func(value) (value, error)) (edited value, changed bool, err error) {
	var kept []value
	seen := 0
	err = v.each(func(item value) error {
		next, err := visit(item)
		if err != nil {
			return err
		}
		if !changed && !bytes.Equal(next, item) {
			changed, kept = true, v.first(seen)
		}
		if changed && next != nil {
			kept = append(kept, next)
		}
		seen++
		return nil
	})
	if err != nil || !changed {
		return v, false, err
	}
	return array(kept), true, nil
}

// first returns the first n items of an array that has as many.
func (v value) first(n int) []value {
	items, rest := make([]value, n), []byte(v[1:])
	for i := range items {
		items[i], rest = cut(rest)
	}
	return items
}

// maxFields limits the objects that are read. Schemas and tool arguments are not.
const maxFields = 64

type field struct {
	name  string
	value value
}

// An object is a JSON object whose keys every parser reads alike.
type object []field

// readObject refuses keys that one parser might match and another not: repeats,
// capitals, and letters outside ASCII. With camel set it takes Gemini's two
// spellings as one instead, and the caller must check names with allowOnly.
func readObject(v value, what string, camel bool) (object, error) {
	if !v.isSet() {
		return nil, nil
	}
	if !v.is('{') {
		return nil, invalid("%s must be a JSON object", what)
	}
	o := make(object, 0, 8)
	for name, member := range v.members() {
		if len(o) == maxFields {
			return nil, invalid("%s has more than %d fields", what, maxFields)
		}
		if len(name) > 64 || strings.ContainsFunc(name, func(r rune) bool {
			return r <= ' ' || r > '~' || r == '-' || r == '"' || r == '\\' || !camel && 'A' <= r && r <= 'Z'
		}) {
			return nil, invalid("%s has a field spelled %.40q, which the API does not define", what, name)
		}
		if camel {
			name = camelCase(name)
		}
		if o.get(name) != nil {
			return nil, invalid("%s has the field %q twice", what, name)
		}
		o = append(o, field{name, member})
	}
	return o, nil
}

func camelCase(name string) string {
	words := strings.Split(name, "_")
	for i, word := range words[1:] {
		if word == "" {
			return name
		}
		words[i+1] = strings.ToUpper(word[:1]) + word[1:]
	}
	return strings.Join(words, "")
}

func (o object) get(name string) value {
	for _, f := range o {
		if f.name == name {
			return f.value
		}
	}
	return nil
}

func (o *object) set(name string, v value) {
	if i := slices.IndexFunc(*o, func(f field) bool { return f.name == name }); i >= 0 {
		(*o)[i].value = v
	} else {
		*o = append(*o, field{name, v})
	}
}

func (o *object) remove(names ...string) {
	*o = slices.DeleteFunc(*o, func(f field) bool { return slices.Contains(names, f.name) })
}

// encode needs names that have passed readObject, which need no escaping.
func (o object) encode() value {
	size := 2
	for _, f := range o {
		size += len(f.name) + len(f.value) + 4
	}
	b := append(make([]byte, 0, size), '{')
	for i, f := range o {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(b, '"')
		b = append(b, f.name...)
		b = append(b, '"', ':')
		b = append(b, f.value...)
	}
	return append(b, '}')
}
