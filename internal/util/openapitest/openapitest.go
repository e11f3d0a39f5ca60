// Package openapitest holds real requests and replies to an OpenAPI file. It knows
// only the parts of the format that this project's files use. Start from [Parse].
package openapitest

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
)

// A node is a schema, a parameter, a request's body or a response.
type node struct {
	Ref                  string `json:"$ref"`
	Name, In             string
	Type                 json.RawMessage
	Enum                 []string
	Required             json.RawMessage
	Properties           map[string]node
	AdditionalProperties json.RawMessage
	Items                *node
	AllOf                []node
	Content              map[string]struct{ Schema node }
}

type operation struct {
	Parameters  []node
	RequestBody node
	Responses   map[string]node
}

// A Document is an OpenAPI file. An operation is named as in "GET /v1/things/{id}".
type Document struct {
	operations map[string]operation
	components map[string]map[string]node
	// unseen has an operation's name and a status for each response that no reply has matched.
	unseen map[string]bool
}

// Parse reads an OpenAPI file in JSON.
func Parse(text []byte) (*Document, error) {
	var file struct {
		Paths      map[string]map[string]operation
		Components map[string]map[string]node
	}
	err := json.Unmarshal(text, &file)
	d := &Document{operations: map[string]operation{}, components: file.Components, unseen: map[string]bool{}}
	for path, methods := range file.Paths {
		for method, op := range methods {
			name := strings.ToUpper(method) + " " + path
			d.operations[name] = op
			for status := range op.Responses {
				d.unseen[name+" "+status] = true
			}
		}
	}
	return d, err
}

// Operations returns the names of all, sorted.
func (d *Document) Operations() []string { return slices.Sorted(maps.Keys(d.operations)) }

// Parameters returns the names of an operation's parameters in the "query", "path" or "header", sorted.
func (d *Document) Parameters(operation, in string) (names []string) {
	for _, p := range d.operations[operation].Parameters {
		if p = d.follow(p); p.In == in {
			names = append(names, p.Name)
		}
	}
	slices.Sort(names)
	return names
}

// Properties returns those of a schema among the components, sorted.
func (d *Document) Properties(schema string) []string {
	return slices.Sorted(maps.Keys(d.components["schemas"][schema].Properties))
}

// CheckRequest reports how a JSON body differs from what the operation takes.
func (d *Document) CheckRequest(operation string, body []byte) error {
	content, ok := d.operations[operation].RequestBody.Content["application/json"]
	if !ok {
		return fmt.Errorf("%s: no body is described", operation)
	}
	if err := d.check(content.Schema, body); err != nil {
		return fmt.Errorf("%s: the request: %w", operation, err)
	}
	return nil
}

// CheckReply reports how a reply differs from what the operation gives.
func (d *Document) CheckReply(operation string, w *httptest.ResponseRecorder) error {
	status := strconv.Itoa(w.Code)
	delete(d.unseen, operation+" "+status)
	content, ok := d.follow(d.operations[operation].Responses[status]).Content[w.Header().Get("Content-Type")]
	if !ok {
		return fmt.Errorf("%s: %s is not described", operation, status)
	}
	if err := d.check(content.Schema, w.Body.Bytes()); err != nil {
		return fmt.Errorf("%s: %s: %w", operation, status, err)
	}
	return nil
}

// Unseen returns the responses that are described, and that [Document.CheckReply] has not been given.
func (d *Document) Unseen() []string { return slices.Sorted(maps.Keys(d.unseen)) }

// follow leaves a reference that leads nowhere as it is.
func (d *Document) follow(n node) node {
	kind, name, _ := strings.Cut(strings.TrimPrefix(n.Ref, "#/components/"), "/")
	if target, ok := d.components[kind][name]; ok {
		return target
	}
	return n
}

var kinds = map[byte]string{'{': "object", '[': "array", '"': "string", 't': "boolean", 'f': "boolean", 'n': "null"}

func (n node) allows(raw []byte) bool {
	types := string(n.Type)
	if kind, ok := kinds[raw[0]]; ok {
		return strings.Contains(types, kind)
	}
	return strings.Contains(types, "number") || strings.Contains(types, "integer") && !strings.ContainsAny(string(raw), ".eE")
}

// check is stricter than JSON Schema: an object that has `required` has no member beyond those described.
func (d *Document) check(n node, raw json.RawMessage) (err error) {
	if n = d.follow(n); n.Ref != "" {
		return errors.New(n.Ref + " leads nowhere")
	}
	if !json.Valid(raw) {
		return errors.New("it is not JSON")
	}
	for _, part := range n.AllOf {
		err = errors.Join(err, d.check(part, raw))
	}
	if n.Type != nil && !n.allows(raw) || n.Enum != nil && !slices.Contains(n.Enum, strings.Trim(string(raw), `"`)) {
		return fmt.Errorf("%s is not %s %v", raw, n.Type, n.Enum)
	}
	var items []json.RawMessage
	if json.Unmarshal(raw, &items) == nil {
		for _, item := range items {
			err = errors.Join(err, d.check(*n.Items, item))
		}
	}
	var members map[string]json.RawMessage
	if raw[0] != '{' || json.Unmarshal(raw, &members) != nil {
		return err
	}
	return errors.Join(err, d.checkMembers(n, members))
}

func (d *Document) checkMembers(n node, members map[string]json.RawMessage) (err error) {
	var required []string
	if n.Required != nil {
		err = json.Unmarshal(n.Required, &required)
	}
	for _, name := range required {
		if members[name] == nil {
			err = errors.Join(err, errors.New(name+" is missing"))
		}
	}
	for name, value := range members {
		member, described := n.Properties[name]
		if described || json.Unmarshal(n.AdditionalProperties, &member) == nil {
			err = errors.Join(err, d.check(member, value))
		} else if n.Required != nil || string(n.AdditionalProperties) == "false" {
			err = errors.Join(err, errors.New(name+" is not described"))
		}
	}
	return err
}
