# Prometheus alert rules for routerd. The windows suit scrape intervals of up to 15 s.
groups:
  - name: routerd
    rules:
      - alert: RouterdDown
        expr: up{job="routerd"} == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"

      # These two clear when the router returns or is dismissed. One that left cleanly fires neither.
      - alert: RouterdNeighborLost
        expr: routerd_link_up == 0
        for: 3s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost {{ $labels.neighbor_name }} on {{ $labels.interface }}"

      - alert: RouterdDestinationsLost
        expr: routerd_destination_up == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no route to {{ $labels.destination_name }}"

      - alert: RouterdNeighborFlapping
        expr: sum without (reason) (increase(routerd_neighbor_losses_total[5m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lost a neighbour more than 5 times in 5 minutes"

      # A link that TCP fills is healthy, so utilization alone is no reason.
      - alert: RouterdLinkSaturated
        expr: >
          (quantile_over_time(0.5, routerd_link_overload_ratio[1m]) > 1)
          * on (instance, interface, neighbor) group_left (neighbor_name) routerd_link_up > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} from {{ $labels.instance }} to {{ $labels.neighbor_name }} is offered {{ $value | humanizePercentage }} of its capacity"

      - alert: RouterdLinkLossy
        expr: >
          (avg_over_time(routerd_link_loss_ratio[1m]) >= 0.01)
          * on (instance, interface, neighbor) group_left (neighbor_name) routerd_link_up > 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} from {{ $labels.instance }} to {{ $labels.neighbor_name }} loses {{ $value | humanizePercentage }}"

      # Only learned figures are compared, since the guess before the first may be far too high.
      - record: routerd:learned_capacity:bytes_per_second
        expr: >
          routerd_link_capacity_bytes_per_second
          and ignoring (source) routerd_link_capacity_info{source="learned"}

      - alert: RouterdCapacityFell
        expr: >
          (routerd:learned_capacity:bytes_per_second
            < 0.5 * quantile_over_time(0.9, routerd:learned_capacity:bytes_per_second[1h]))
          * on (instance, interface, neighbor) group_left (neighbor_name) routerd_link_up * 8 > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} from {{ $labels.instance }} to {{ $labels.neighbor_name }} carries only {{ $value | humanize }}bit/s, under half of what it did"

      - alert: RouterdCheckFailing
        expr: sum without (state) (routerd_check_state{state=~"failing|recovering|unknown"}) > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "The check of {{ $labels.prefix }} on {{ $labels.interface }} of {{ $labels.instance }} does not pass"

      - alert: RouterdCircuitDown
        expr: routerd_circuits{role="ingress", state="down"} > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "Circuits from {{ $labels.instance }} have no path: {{ $value }}"

      - alert: RouterdKernelWritesFailing
        expr: increase(routerd_kernel_write_errors_total[1m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The kernel of {{ $labels.instance }} keeps refusing routes"

      - alert: RouterdDroppingDatagrams
        expr: rate(routerd_dropped_total[1m]) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping control packets: {{ $labels.reason }}"

      - alert: RouterdTimersLate
        expr: rate(routerd_late_timers_total[1m]) > 0.5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of CPU, so neighbours may time out"
