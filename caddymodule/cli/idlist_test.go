package cli

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// withIDs puts a UUID for each of <a> and <b>.
var withIDs = strings.NewReplacer("<a>", "6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41", "<b>", "0e9d6c1a-55b2-4c7e-8f30-91a7b4d2e6c8").Replace

func readIDList(list string) (ids, notes string, err error) {
	var stderr strings.Builder
	cmd := new(cobra.Command)
	cmd.SetIn(strings.NewReader(withIDs(list)))
	cmd.SetErr(&stderr)
	all, err := pipedIDs(cmd)
	return strings.Join(all, " "), stderr.String(), err
}

func TestIDLists(t *testing.T) {
	for name, c := range map[string]struct{ list, note string }{
		"bare":                 {"<a>\n\n <b> ", ""},
		"all quoted":           {"\"license_id\"\r\n\"<a>\"\r\n\"<b>\"\r\n", ""},
		"quoted, no heading":   {"\"<a>\"\n\"<b>\"\n", ""},
		"a lone id heading":    {"\ufeffID\r<a>\r<b>", ""},
		"empty columns":        {";Licence IDs;\n;<a>;\n;;\n;<b>;\n", ""},
		"no heading, tabs":     {"<a>\t\n<b>\t\n", ""},
		"sep line":             {"sep=;\nid;License ID\n1;<a>\n2;<b>\n", ""},
		"row numbers":          {",license_id\n0,<a>\n1,<b>\n", ""},
		"revoke --list":        {"license_id,revoked_at,origin\n<a>,2030-01-01T00:00:00Z,\"admin API, user x\"\n<b>,2030-01-01T00:00:00Z,console\n", ""},
		"issue, from a shop":   {"License ID,license_id,license_key\n9001,<a>,LIC1-A-B\n9002,<b>,LIC1-A-B\n", ""},
		"two lists":            {"<a>\nlicense_id\n<b>\n", ""},
		"two tables":           {"license_id,name\n<a>,Ann\nname,license_id\nBob,<b>\n", ""},
		"a heading's words":    {"license_id,note\n<a>,\n<b>,License ID\n", ""},
		"issue, with a remark": {"name,License ID (optional),license_key\nAnn,<a>,LIC1-A-B\nBob,<b>,LIC1-A-B\n", ""},
		"a title":              {"Refunds\nMarch, 2030\n\nname,license_id\nAnn,<a>\nBob,<b>\n", "The heading is line 4"},
		"a row that has no id": {"name,license_id\nAnn,<a>\nCy,\nBob,<b>\n", "1 of the rows have no license id and are skipped; the first is line 3"},
	} {
		ids, notes, err := readIDList(c.list)
		if err != nil || ids != withIDs("<a> <b>") || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("%s: got %q, %q, %v", name, ids, notes, err)
		}
	}
}

func TestIDListsThatAreRefused(t *testing.T) {
	for list, want := range map[string]string{
		"<a>,<b>\n":                             "line 1: it has several values",
		"Refunded licenses\n<a>\n":              "put license_id right above the ids",
		"id,name\n<a>,Ann\n":                    "name the column of ids license_id",
		"Ann,<a>\nname,license_id\nBob,<b>\n":   "line 1: it has several values",
		"name,license_id\nSmith, Ann,<a>\n":     "line 2: it has 3 cells",
		"license_id,used\n<a>,1\nINCOMPLETE\n":  "line 3: it has 1 cells",
		"license_id,License ID\n<a>,<b>\n":      "columns 1 and 2",
		"name,license_id\nAnn,LIC1-CANARY-AA\n": "line 2: that is a license key",
		"license_id\n1.23457E+11\n":             "line 2: that is not a license id",
		"PK\x03\x04\x14\x00\x00":                "save the sheet as CSV",
	} {
		if _, _, err := readIDList(list); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "CANARY") {
			t.Errorf("%q: got %v, want %q", list, err, want)
		}
	}
}
