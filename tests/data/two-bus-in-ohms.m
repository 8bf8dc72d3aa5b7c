function mpc = two_bus_in_ohms
% The embedded case two-bus, with its load in kVA and its branch in ohms.
mpc.version = '2';
mpc.baseMVA = 300/3;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	20/sqrt(4)	1	1.1	0.9;
	2	1	1e5*sqrt(1+.5^2)	0	0	0	1	1	0	10	1	1.1	0.9;
];
mpc.gen = [1 0 0 999 -999 1 100 1 999 0];
mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 -360 360];
mpc.baseMVA = 100;
mpc.bus(:, 10) = 20;
mpc.branch(1, [3 4]) = 4 * mpc.branch(1, [3 4]);

[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;  % line to line
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));

angle = atan(0.5);
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(angle) / 1e3;
mpc.bus(:, PD) = mpc.bus(:, PD) * cos(angle) / 1e3;
