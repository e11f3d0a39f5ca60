package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

type auditOptions struct {
	since, until, dir string
	kinds             []string
	server            server
	format            table.Format
}

func auditCommand() *cobra.Command {
	var o auditOptions
	cmd := &cobra.Command{
		Use:   "audit [--since <when>] [--until <when>] [--kind <kind>]...",
		Short: "Lists changes to licenses, revocations, lockdowns and kills, with time and origin",
		Long: `Lists the audit log of a running gateway, and checks its chain of hashes. With
--data-dir it reads that of a gateway or a control plane, running or not.

The kinds are ` + strings.Join(audit.GatewayKinds, ", ") + ".",
		Example: `  tollgate license audit --since 24h
  tollgate license audit --kind revoke --kind restore --format csv > revocations.csv
  tollgate license audit --data-dir control`,
		Args: cmdline.MaxArgs(0),
		RunE: cmdline.NonEmpty(o.run, "since", "until", "data-dir"),
	}
	flags := cmd.Flags()
	flags.StringVar(&o.since, "since", "", audit.SinceHelp)
	flags.StringVar(&o.until, "until", "", audit.UntilHelp)
	flags.StringSliceVar(&o.kinds, "kind", nil, audit.KindHelp)
	flags.StringVar(&o.dir, "data-dir", "", "read the log in this `directory`, and ask no server")
	o.server.addTo(cmd)
	o.format.AddTo(cmd.Flags())
	cmd.MarkFlagsMutuallyExclusive("data-dir", "address")
	cmd.MarkFlagsMutuallyExclusive("data-dir", "config")
	return cmd
}

func (o *auditOptions) run(cmd *cobra.Command, _ []string) error {
	filter, err := audit.ParseFilter(o.since, o.until, o.kinds, audit.GatewayKinds)
	if err != nil {
		return err
	}
	read, columns := o.fromServer, table.Layout[audit.Entry]{Header: audit.Columns, Cells: audit.Entry.Cells}
	if o.dir != "" {
		read = o.fromDir
	}
	if o.format == table.Text {
		columns = table.Layout[audit.Entry]{Header: gatewayCells(audit.Columns), Cells: func(e audit.Entry) []string { return gatewayCells(e.Cells()) }}
	}
	return table.Stream(cmd.OutOrStdout(), o.format, columns, func(yield func(audit.Entry) error) error { return read(filter, yield) })
}

// gatewayCells leaves out the columns that only the vault fills.
func gatewayCells(row []string) (cells []string) {
	for i, column := range audit.Columns {
		if !slices.Contains([]string{"sponsor", "key", "model", "cost_usd"}, column) {
			cells = append(cells, row[i])
		}
	}
	return cells
}

func (o *auditOptions) fromDir(filter audit.Filter, visit func(audit.Entry) error) error {
	err := audit.Read(filepath.Join(o.dir, audit.File), filter, visit)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s has no %s; give the data directory of a gateway or a control plane", table.Printable(o.dir), audit.File)
	}
	return err
}

func (o *auditOptions) fromServer(filter audit.Filter, visit func(audit.Entry) error) error {
	body, err := json.Marshal(filter)
	if err != nil {
		return err
	}
	resp, err := o.server.open(http.MethodPost, admin.AuditPath, nil, bytes.NewReader(body), "application/x-ndjson")
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	split := func(item admin.AuditItem) (*audit.Entry, bool, string) { return item.Entry, item.Done, item.Error }
	_, err = readStream(resp.Body, split, func(e *audit.Entry) error { return visit(*e) })
	return err
}
