package openapitest

import (
	"strings"
	"testing"
)

func TestWhatDiffersIsReported(t *testing.T) {
	d, err := Parse([]byte(`{
		"paths": {"/a": {"post": {"requestBody": {"content": {"application/json": {"schema": {"$ref": "#/components/schemas/A"}}}}}}},
		"components": {"schemas": {"A": {"type": "object", "required": ["n"], "properties": {
			"n": {"type": "integer"},
			"list": {"type": ["array", "null"], "items": {"enum": ["x"]}},
			"map": {"type": "object", "additionalProperties": {"type": "number"}},
			"lost": {"$ref": "#/components/schemas/B"}
		}}}}
	}`))
	if err != nil {
		t.Fatal(err)
	}
	for body, want := range map[string]string{
		`{"n":1,"list":null,"map":{"a":1.5}}`: "",
		`{}`:                                  "n is missing",
		`{"n":1.5}`:                           "1.5 is not",
		`{"n":1,"other":1}`:                   "other is not described",
		`{"n":1,"list":["y"]}`:                `"y" is not`,
		`{"n":1,"map":{"a":"1"}}`:             `"1" is not`,
		`{"n":1,"lost":1}`:                    "leads nowhere",
		``:                                    "not JSON",
	} {
		err := d.CheckRequest("POST /a", []byte(body))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", body, err, want)
		}
	}
}
