package cli

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
)

func exportCommand() *cobra.Command {
	var s server
	cmd := &cobra.Command{
		Use:   "export [<file>]",
		Short: "Saves all licenses, their keys' hashes and the revocations",
		Long: `Writes a running gateway's customer list, with one JSON object on each line, for
import to read on any gateway. It has email addresses and names, but no key, no
secret and no usage.

The file is new, has mode 0600, and appears whole or not at all. With no file,
the list goes to standard output; one that breaks off lacks its last line, and
import refuses it.`,
		Example: `  tollgate license export licenses-2026-11-30.jsonl`,
		Args:    cmdline.MaxArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 || args[0] == "-" {
				counts, err := export(&s, cmd.OutOrStdout())
				if err != nil {
					return fmt.Errorf("the export is incomplete: %w", err)
				}
				cmdline.Note(cmd, "Exported %s.", counts)
				return nil
			}
			return exportFile(cmd, &s, args[0])
		},
	}
	s.addTo(cmd)
	return cmd
}

func exportFile(cmd *cobra.Command, s *server, path string) error {
	if path == "" {
		return cmdline.Usage(cmd)
	}
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s exists, and an export never overwrites; name a new file", path)
	}
	var counts exportCounts
	err := atomicfile.CreateFrom(path, 0o600, func(f *os.File) (err error) {
		counts, err = export(s, f)
		return err
	})
	if err != nil {
		return fmt.Errorf("no export was made: %w", err)
	}
	cmdline.Note(cmd, "Exported %s to %s.", counts, path)
	return nil
}

type exportCounts struct{ records, revocations int }

func (c exportCounts) String() string {
	return fmt.Sprintf("%s and %s", plural(c.records, "license"), plural(c.revocations, "revocation"))
}

func plural(n int, noun string) string { return english.Plural(n, noun, "") }

// An exportItem is an [admin.ExportItem] whose line stays as it came, since a
// gateway of a newer release may write fields that this command lacks.
type exportItem struct {
	admin.ExportItem
	Line *json.RawMessage `json:"line"`
}

func export(s *server, to io.Writer) (counts exportCounts, err error) {
	resp, err := s.open(http.MethodPost, admin.ExportPath, nil, nil, "application/x-ndjson")
	if err != nil {
		return counts, err
	}
	defer resp.Body.Close()
	out := bufio.NewWriterSize(to, 64<<10)
	split := func(item exportItem) (*json.RawMessage, bool, string) { return item.Line, item.Done, item.Error }
	_, err = readStream(resp.Body, split, func(line *json.RawMessage) error {
		switch {
		case bytes.HasPrefix(*line, []byte(`{"record":`)):
			counts.records++
		case bytes.HasPrefix(*line, []byte(`{"revocation":`)):
			counts.revocations++
		}
		_, err := out.Write(append(*line, '\n'))
		return err
	})
	if err != nil {
		return counts, err
	}
	return counts, out.Flush()
}
