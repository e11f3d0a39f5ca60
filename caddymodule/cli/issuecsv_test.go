package cli

import (
	"path/filepath"
	"strings"
	"testing"
)

func issueList(t *testing.T, list string, flags ...string) (stdout, stderr string, err error) {
	t.Helper()
	dir := t.TempDir()
	var out, notes strings.Builder
	keygen := keygenCommand()
	keygen.SetArgs([]string{"--out", dir})
	keygen.SetOut(&out)
	keygen.SetErr(&notes)
	if err := keygen.Execute(); err != nil {
		t.Fatal(err)
	}
	out.Reset()
	cmd := issueCommand()
	cmd.SetArgs(append([]string{"--key", filepath.Join(dir, "issuer.key"), "--product", "acme", "--csv", "-"}, flags...))
	cmd.SetIn(strings.NewReader(list))
	cmd.SetOut(&out)
	cmd.SetErr(&notes)
	err = cmd.Execute()
	return out.String(), notes.String(), err
}

func TestLongListShowsProgress(t *testing.T) {
	out, notes, err := issueList(t, "name\n"+strings.Repeat("Ann\n", progressRows+1))
	if err != nil || strings.Count(out, ",LIC1-") != progressRows+1 || !strings.Contains(notes, "Row 5000 of 5001") {
		t.Errorf("got %v and the notes %q", err, notes)
	}
}

func TestListInACodePage(t *testing.T) {
	const list = "name,entitlements\nJos\xe9,caf\xe9\n"
	if _, _, err := issueList(t, list); err == nil || !strings.Contains(err.Error(), "--encoding") {
		t.Errorf("with no code page named: got %v", err)
	}
	if _, _, err := issueList(t, list, "--encoding", "klingon"); err == nil || !strings.Contains(err.Error(), "windows-1252") {
		t.Errorf("with an unknown one: got %v", err)
	}
	out, _, err := issueList(t, list, "--encoding", "windows-1252")
	if err == nil { // again on the output, which is UTF-8
		out, _, err = issueList(t, out, "--encoding", "windows-1252")
	}
	if err != nil || !strings.Contains(out, "\nJosé,café,") {
		t.Errorf("the names did not survive: %v", err)
	}
}
