package cmdline_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
)

func run(args ...string) error {
	leaf := &cobra.Command{Use: "leaf", RunE: func(cmd *cobra.Command, args []string) error {
		files, err := cmd.Flags().GetStringSlice("file")
		for _, name := range append(files, args...) {
			_, statErr := os.Stat(name)
			err = errors.Join(err, statErr)
		}
		return err
	}}
	leaf.Flags().StringSliceP("file", "f", nil, "")
	leaf.Flags().BoolP("bool", "b", false, "")
	leaf.Flags().Int("int", 0, "")
	leaf.Flags().Float64("float", 0, "")
	leaf.Flags().Duration("duration", 0, "")
	group := &cobra.Command{Use: "group"}
	group.AddCommand(leaf)
	root := &cobra.Command{Use: "root"}
	root.AddCommand(group)
	cmdline.Guard(root)
	root.SetArgs(args)
	root.SetOut(io.Discard)
	root.SetErr(io.Discard)
	return root.Execute()
}

func TestErrorsNameTheFaultAndQuoteNoKey(t *testing.T) {
	for line, want := range map[string]string{
		"CANARY":                                   "unknown command; `root` has:",
		"group CANARY":                             "unknown command; `root group` has: leaf",
		"nosuch --address x":                       "unknown command; `root` has:",
		"group nosuch -x":                          "unknown command; `root group` has: leaf",
		"group --address x nosuch":                 "the command is missing or unknown",
		"group leaf -Xy7CANARY":                    "starts with a dash but is not a flag; see `root group leaf --help`",
		"group leaf -bCANARY":                      "is not a flag",
		"group leaf --Xy7CANARY":                   "is not a flag",
		"group leaf ---CANARY":                     "is not a flag",
		"group leaf -5":                            "no amount can be negative",
		"group leaf --fiel=CANARY":                 "unknown flag: --fiel;",
		"group leaf -x":                            "unknown flag: -x;",
		"group leaf -f":                            "--file needs a value",
		"group leaf --bool=CANARY":                 "--bool: give true or false",
		"group leaf --int CANARY":                  "--int: give a whole number",
		"group leaf --float CANARY":                "--float: give a number",
		"group leaf --duration CANARY":             "--duration: give a duration",
		"group leaf LIC1-CANARY-AAAA":              "stat (hidden, as it may be a key):",
		"group leaf -f a.txt -f sk-proj-CANARY123": "stat a.txt:",
		"group leaf redis://:CANARY@host":          "redis://(hidden)@host",
	} {
		err := run(strings.Fields(line)...)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "CANARY") {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func TestAKeyThatAnErrorCutsShortIsMasked(t *testing.T) {
	cmd := &cobra.Command{SilenceErrors: true, SilenceUsage: true, RunE: func(_ *cobra.Command, args []string) error {
		return fmt.Errorf("%.60q or %q is wrong", args[0], args[0])
	}}
	cmdline.Guard(cmd)
	cmd.SetArgs([]string{strings.Repeat("3f", 32)})
	const want = `"(hidden, as it may be a key)" or "(hidden, as it may be a key)" is wrong`
	if err := cmd.Execute(); err == nil || err.Error() != want {
		t.Errorf("got %v", err)
	}
}

func TestMaskingKeepsTheCause(t *testing.T) {
	if err := run("group", "leaf", "LIC1-AAAA-AAAA"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
	if err := run("group"); err != nil {
		t.Errorf("a group alone should print its help: got %v", err)
	}
}

func TestLooksLikeKey(t *testing.T) {
	for word, want := range map[string]bool{
		"lic1-aaaa-bbbb":                        true,
		"key/eyJhY2NvdW50Ijp7ImlkIjo.c2ln":      true,
		"C1B6DE-39A6E3-DE1529-8559A0-4AF593-V3": true,
		"sk-ant-api03-abc":                      true,
		"MC4CAQAwBQYDK2VwBCIEI/a/b":             true,
		"En0KEwoEMTIzNBgDIgkKBwgKEgMYgAg_-==":   true,
		strings.Repeat("3f", 32):                true,
		"keys/issuer.key":                       false,
		"key/issuer":                            false,
		"backups/Nov-2026/gateway-1":            false,
		"nightly-backup-2026-11-30":             false,
		"/var/lib/0123456789abcdef0123":         false,
		"gateway1.internal.example.com:2019":    false,
		"6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41":  false,
	} {
		if got := cmdline.LooksLikeKey(word); got != want {
			t.Errorf("%s: got %v", word, got)
		}
	}
}
