package cli

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

func importCommand() *cobra.Command {
	var o customerOptions
	return o.addTo(&cobra.Command{
		Use:   "import <file> | -",
		Short: "Adds the licenses of an export to a running gateway",
		Long: `Merges a file that export has written into the gateway's licenses. It undoes no
later change and removes nothing, so it is safe to repeat. The whole file is
checked first, and one that is cut short or from a newer release is refused.

To import keys from a CSV file, see create --csv.`,
		Example: `  tollgate license import licenses-2026-11-30.jsonl`,
		Args:    cmdline.RangeArgs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			i := importer{cmd: cmd, server: &o.server}
			if err := i.run(args[0]); err != nil {
				return err
			}
			return table.PrintOne(cmd.OutOrStdout(), o.format, importedLayout, i.total)
		},
	})
}

var importedLayout = table.Layout[customers.Imported]{
	Header: []string{"records", "changed", "revocations"},
	Cells: func(i customers.Imported) []string {
		return []string{strconv.Itoa(i.Records), strconv.Itoa(i.Changed), strconv.Itoa(i.Revocations)}
	},
}

// An importer sends an export in batches.
type importer struct {
	cmd    *cobra.Command
	server *server
	total  customers.Imported
	// sent counts the lines that the gateway has acknowledged.
	sent int

	batch []customers.ExportLine
	lines []int
	ids   map[string]bool
	size  int
}

func (i *importer) run(name string) error {
	file, closeFile, err := openTwice(i.cmd, name)
	if err != nil {
		return err
	}
	defer closeFile()
	if err := readExport(file, func(exportLine) error { return nil }); err != nil {
		return fmt.Errorf("nothing was imported: %w", err)
	}
	if err = readExport(file, i.add); err == nil {
		err = i.send()
	}
	switch {
	case err == nil:
		return nil
	case i.sent == 0 && hadNoEffect(err) && !slices.ContainsFunc(i.batch, isRevocation): // which are stored before a batch's records
		return fmt.Errorf("nothing was imported: %w", err)
	}
	done := exportCounts{i.total.Records, i.total.Revocations}
	return fmt.Errorf("the import is incomplete, and is safe to run again: %w\nAt least %s are imported", err, done)
}

func isRevocation(line customers.ExportLine) bool { return line.Revocation != nil }

// openTwice returns a file that can be read again. What comes from a pipe is kept in a temporary one.
func openTwice(cmd *cobra.Command, name string) (file *os.File, closeFile func(), err error) {
	from := cmd.InOrStdin()
	if name != "-" {
		named, err := os.Open(name)
		if err != nil {
			return nil, nil, err
		}
		if info, err := named.Stat(); err == nil && info.Mode().IsRegular() {
			return named, func() { _ = named.Close() }, nil
		}
		defer named.Close()
		from = named
	}
	if file, err = os.CreateTemp("", "tollgate-import-*"); err != nil {
		return nil, nil, err
	}
	_ = os.Remove(file.Name()) // where the system allows that, not even a kill leaves the list behind
	closeFile = func() {
		_ = file.Close()
		_ = os.Remove(file.Name())
	}
	// Reading it as it comes ends a stream that is no export at its first line.
	if err := scanExport(io.TeeReader(from, file), func(exportLine) error { return nil }); err != nil {
		closeFile()
		return nil, nil, fmt.Errorf("nothing was imported: %w", err)
	}
	return file, closeFile, nil
}

// The bounds of an export's line and of a call, in bytes. The largest record has about 3 MiB.
const (
	maxExportLine  = 8 << 20
	maxImportBatch = 8 << 20
)

func (i *importer) add(line exportLine) error {
	if len(i.batch) == customers.MaxBatch || i.size > maxImportBatch || line.Record != nil && i.ids[line.Record.ID] {
		if err := i.send(); err != nil {
			return err
		}
	}
	if i.ids == nil {
		i.ids = map[string]bool{}
	}
	if line.Record != nil {
		i.ids[line.Record.ID] = true
	}
	i.batch = append(i.batch, line.ExportLine)
	i.lines = append(i.lines, line.number)
	i.size += line.size
	return nil
}

func (i *importer) send() error {
	done, err := ask(i.server, customers.ImportCall, customers.Lines{Lines: i.batch})
	if err != nil {
		return withLine(err, i.lines)
	}
	warn(i.cmd, done.Warnings)
	const progressLines = 50_000
	if (i.sent+len(i.batch))/progressLines > i.sent/progressLines {
		cmdline.Note(i.cmd, "Line %d", i.lines[len(i.lines)-1])
	}
	i.sent += len(i.batch)
	i.total.Records += done.Records
	i.total.Changed += done.Changed
	i.total.Revocations += done.Revocations
	i.batch, i.lines, i.ids, i.size = nil, nil, nil, 0
	return nil
}

// An exportLine is a record or a revocation, and its place in the file.
type exportLine struct {
	customers.ExportLine
	number, size int
}

func readExport(file io.ReadSeeker, visit func(exportLine) error) error {
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	return scanExport(file, visit)
}

var errNoExport = errors.New("this is not a file that `license export` has written, with one JSON object on each line; for a CSV file, use `license create --csv`")

// scanExport visits the lines between the first and the last. It fails unless the export is whole.
func scanExport(from io.Reader, visit func(exportLine) error) error {
	in := bufio.NewScanner(transform.NewReader(from, unicode.BOMOverride(transform.Nop))) // PowerShell's > writes UTF-16
	in.Buffer(nil, maxExportLine)
	var s exportScan
	number := 1
	for ; in.Scan(); number++ {
		text := bytes.Trim(in.Bytes(), " \t\r\x1a")
		if len(text) == 0 {
			continue
		}
		line, err := s.next(text)
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
		if line != nil {
			if err := visit(exportLine{*line, number, len(text)}); err != nil {
				return err
			}
		}
	}
	switch err := in.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("line %d: it is longer than %d MiB, which no export's is", number, maxExportLine>>20)
	case err != nil:
		return err
	case !s.begun:
		return errors.New("the file is empty")
	case !s.ended:
		return fmt.Errorf("the file is cut short after line %d, as it lacks an export's last line; export it again", number-1)
	}
	return nil
}

// An exportScan is how far an export has been read.
type exportScan struct {
	begun, ended bool
	count        int
}

// next returns nil for the first line and the last.
func (s *exportScan) next(text []byte) (*customers.ExportLine, error) {
	switch {
	case !s.begun:
		s.begun = true
		return nil, checkExportFormat(text)
	case s.ended:
		return nil, errors.New("there is more after the export's last line; import each export by itself")
	case !utf8.Valid(text):
		return nil, errors.New("it is not UTF-8, so the file was converted or damaged; use it as export wrote it")
	}
	line, err := customers.Decode[customers.ExportLine](text)
	switch {
	case err != nil && !json.Valid(text):
		return nil, errors.New("it is not one JSON object, so the file is cut short or damaged; export it again")
	case err != nil:
		if _, ok := errors.AsType[*time.ParseError](json.Unmarshal(text, &line)); ok {
			return nil, errors.New("a time is not as export writes it, such as 2030-12-31T18:00:00Z")
		}
		return nil, errors.New(strings.Replace(err.Error(), "the body", "it", 1))
	case line.Lines != nil && line.Record == nil && line.Revocation == nil:
		s.ended = true
		if *line.Lines != s.count {
			return nil, fmt.Errorf("the export was written with %d licenses and revocations, and the file has %d; export it again", *line.Lines, s.count)
		}
		return nil, nil
	}
	s.count++
	return &line, line.Check()
}

// checkExportFormat reads nothing else of the first line, to which a newer release may add.
func checkExportFormat(text []byte) error {
	var first struct {
		Format int `json:"tollgate_licenses"`
	}
	switch err := json.Unmarshal(text, &first); {
	case err != nil || first.Format < 1:
		return errNoExport
	case first.Format > customers.ExportFormat:
		return fmt.Errorf("the export has format %d, from a newer release, and this one reads up to %d; upgrade Tollgate", first.Format, customers.ExportFormat)
	}
	return nil
}
