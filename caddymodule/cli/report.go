package cli

import (
	"fmt"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/store/installation"
	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
)

type reportOptions struct {
	server server
	out    string
}

func reportCommand() *cobra.Command {
	var o reportOptions
	cmd := &cobra.Command{
		Use:   "report [--out <file>]",
		Short: "Makes a site's signed report of usage and seats, for its vendor",
		Long: `Asks a running gateway that has a site license, or counts seats, for a signed
report: each day's usage and peak seats, the steps of its clock, and when it was
installed. The report has no personal data and no keys. It goes to standard
output, or to a new file. "license inspect" checks it.`,
		Example: `  tollgate license report --out report-2026-11.json`,
		Args:    cmdline.MaxArgs(0),
		RunE:    cmdline.NonEmpty(o.run, "out"),
	}
	cmd.Flags().StringVar(&o.out, "out", "-", "a new `file` to write, or - for standard output")
	o.server.addTo(cmd)
	return cmd
}

func (o *reportOptions) run(cmd *cobra.Command, _ []string) error {
	if _, err := os.Lstat(o.out); err == nil && o.out != "-" {
		return fmt.Errorf("%s exists, and a report never overwrites; choose another --out", o.out)
	}
	resp, err := o.server.open(http.MethodPost, admin.ReportPath, nil, nil, "application/json")
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	file, err := smallfile.ReadFrom(resp.Body, "the report", installation.MaxReportSize)
	if err != nil {
		return err
	}
	report, err := installation.Verify(file)
	if err != nil {
		return fmt.Errorf("the answer of %s: %w", o.server.address, err)
	}
	if o.out == "-" {
		_, err = cmd.OutOrStdout().Write(file)
		return err
	}
	if err := atomicfile.Create(o.out, 0o644, file); err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	cmdline.Note(cmd, "Wrote report %d of installation %s to %s.", report.Sequence, report.InstallationID, o.out)
	return nil
}
