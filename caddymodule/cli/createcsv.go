package cli

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

// A bulkCreation makes the licenses of one list.
type bulkCreation struct {
	*listCheck
	cmd    *cobra.Command
	server *server
	rows   []sheet.Row
	out    keyWriter
	// done counts the rows that the gateway has acknowledged, and unsure those after them that it may have taken.
	done, unsure            int
	made, imported, existed int
}

func (o *createOptions) createAll(cmd *cobra.Command, defaults customers.NewLicense) error {
	s, h, err := o.sheet.read(cmd, createColumns)
	if err != nil {
		return err
	}
	reader, err := newRowReader(h, defaults)
	if err != nil {
		return fmt.Errorf("--csv: %w", err)
	}
	b := &bulkCreation{cmd: cmd, server: &o.server, rows: s.Rows}
	if b.listCheck, err = checkList(reader, s.Rows); err == nil {
		err = b.dryRun()
	}
	if err != nil {
		return fmt.Errorf("--csv: nothing was made; %w", err)
	}
	b.describe()
	if o.dryRun {
		cmdline.Note(cmd, "Nothing was made. Keys to make: %d. Keys to import, unless the gateway has them: %d.", len(b.rows)-b.imports, b.imports)
		return nil
	}
	out, err := openKeyOutput(cmd, o.sheet.out)
	if err != nil {
		return fmt.Errorf("nothing was made, since the keys could not be written: %w", err)
	}
	defer out.close()
	b.out = &sheetKeyWriter{out: out, header: h, sheet: s, newKeys: b.imports < len(b.rows)}
	if o.format == table.JSON {
		b.out = &jsonKeyWriter{out: out}
	}
	if err := b.out.begin(); err != nil {
		return fmt.Errorf("nothing was made, since the keys could not be written: %w", err)
	}
	return b.run()
}

// licenses reads rows that have been checked.
func (b *bulkCreation) licenses(rows []sheet.Row) (licenses []customers.NewLicense, lines []int) {
	for _, row := range rows {
		l, _ := b.read(row)
		if listed := b.listCheck.licenses[l.LicenseID]; listed != nil && listed.first.Line != row.Line {
			l.Terms = customers.Terms{} // the row only adds a key, so the flags are not meant for it
		}
		licenses = append(licenses, l)
		lines = append(lines, row.Line)
	}
	return licenses, lines
}

func (b *bulkCreation) dryRun() error {
	for rows := range slices.Chunk(b.rows, customers.MaxBatch) {
		licenses, lines := b.licenses(rows)
		if _, err := ask(b.server, customers.CreateAllCall, customers.NewLicenses{Licenses: licenses, DryRun: true}); err != nil {
			return withLine(err, lines)
		}
	}
	return nil
}

// describe says what is read, so that a mistake in the list shows.
func (b *bulkCreation) describe() {
	read, carried := b.split()
	cmdline.Note(b.cmd, "Columns read: %s. Carried through: %s.", listOrNone(read), listOrNone(carried))
	if b.filled["product"] > 0 {
		cmdline.Note(b.cmd, "Products: %s.", &b.products)
	}
	if b.filled["entitlements"] > 0 {
		cmdline.Note(b.cmd, "Entitlements: %s.", &b.granted)
	}
	b.warnOfOverriddenFlags(b.cmd, b.filled)
	warn(b.cmd, b.warnings())
	for i, title := range b.titles {
		if name := issueColumns.columnTitled(title); !b.ignored[i] && (name == "trial" || name == "fingerprint") {
			cmdline.Note(b.cmd, "Warning: the column %q is not read, since only a key from `license issue` has that term.", title)
		}
	}
	if b.expired > 0 {
		cmdline.Note(b.cmd, "Warning: %d of the licenses have already expired.", b.expired)
	}
}

func (b *bulkCreation) run() error {
	// The first signal waits for the batch in flight, whose keys would be lost.
	signals := slices.DeleteFunc([]os.Signal{os.Interrupt, syscall.SIGHUP}, signal.Ignored) // as under nohup
	ctx, stop := signal.NotifyContext(context.Background(), append(signals, syscall.SIGTERM)...)
	defer stop()
	context.AfterFunc(ctx, stop)
	var err error
	for rows := range slices.Chunk(b.rows, customers.MaxBatch) {
		if ctx.Err() != nil {
			err = errors.New("it was interrupted")
			break
		}
		if err = b.create(rows); err != nil {
			break
		}
		if b.done%progressRows == 0 {
			cmdline.Note(b.cmd, "Row %d of %d", b.done, len(b.rows))
		}
	}
	rest := b.rows[b.done+b.unsure:]
	endErr := b.out.end(rest)
	cmdline.Note(b.cmd, "Keys made: %d. Imported: %d. There already, and left as they were: %d.", b.made, b.imported, b.existed)
	if err == nil {
		return endErr
	}
	advice := b.out.howToResume()
	if endErr != nil {
		advice = "The output is incomplete. Run the command on a list of the rows that were not made"
	}
	return fmt.Errorf("--csv: %w\nMade: %s. May have been made: %s. Not made: %s.\n%s",
		err, lineRange(b.rows[:b.done]), lineRange(b.rows[b.done:b.done+b.unsure]), lineRange(rest), advice)
}

func lineRange(rows []sheet.Row) string {
	switch len(rows) {
	case 0:
		return "none"
	case 1:
		return fmt.Sprintf("line %d", rows[0].Line)
	}
	return fmt.Sprintf("lines %d to %d", rows[0].Line, rows[len(rows)-1].Line)
}

// create makes one batch. New keys are made here and sent as hashes, so that an
// answer that is lost loses none of them.
func (b *bulkCreation) create(rows []sheet.Row) error {
	licenses, lines := b.licenses(rows)
	keys := make([]rowKey, len(rows))
	for i := range licenses {
		keys[i] = rowKey{Line: lines[i], NewKey: giveKey(&licenses[i])}
	}
	answers, err := ask(b.server, customers.CreateAllCall, customers.NewLicenses{Licenses: licenses})
	if err == nil && len(answers) != len(rows) {
		err = errors.New("the server's answer does not fit the request")
	}
	switch {
	case hadNoEffect(err):
		return withLine(err, lines)
	case err != nil:
		b.unsure = len(rows)
		for i := range keys {
			keys[i].Unconfirmed = true
		}
	default:
		b.done += len(rows)
		for i, answer := range answers {
			answer.Key = keys[i].Key
			keys[i].NewKey = answer
			b.tally(answer)
		}
	}
	if writeErr := b.out.write(rows, keys); writeErr != nil {
		return errors.Join(err, b.lost(keys, writeErr))
	}
	return err
}

// giveKey gives l a new key unless it imports one.
func giveKey(l *customers.NewLicense) (key customers.NewKey) {
	if l.KeySHA256 == "" {
		seed := make([]byte, len(customers.Seed{}))
		_, _ = rand.Read(seed) // never fails
		key.Key = registry.NewKey(seed)
		hash := cache.Sum(key.Key)
		l.KeySHA256 = hex.EncodeToString(hash[:])
		if l.LicenseID == "" {
			l.LicenseID = uuid.NewString()
		}
	}
	hash, _ := l.ImportedHash() // it is well formed
	key.LicenseID, key.KeyID = l.LicenseID, record.KeyID(hash)
	return key
}

func (b *bulkCreation) tally(key customers.NewKey) {
	switch {
	case key.Key != "":
		b.made++
	case key.Existed:
		b.existed++
	default:
		b.imported++
	}
}

// lost names the new keys that nobody may have now.
func (b *bulkCreation) lost(keys []rowKey, cause error) error {
	for _, key := range keys {
		if key.Key != "" {
			cmdline.Note(b.cmd, "The key of line %d may not have been written; `license key rotate %s` replaces it.", key.Line, key.KeyID)
		}
	}
	return fmt.Errorf("writing the keys: %w", cause)
}
